//! Small sets of numbers. Each kind of number has a type of set, so that they cannot be mixed up.

use std::marker::PhantomData;
use std::ops::{BitAnd, BitAndAssign, BitOr, BitOrAssign, Sub, SubAssign};

/// What a set holds.
pub trait Kind: Copy {
    type Item: Copy + Into<usize>;

    /// The item with this number, which is below the set's capacity.
    fn item(number: usize) -> Self::Item;
}

/// A set of numbers below `64 * WORDS`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Set<K, const WORDS: usize>([u64; WORDS], PhantomData<K>);

macro_rules! kind {
    ($name:ident) => {
        #[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
        pub enum $name {}

        impl Kind for $name {
            type Item = usize;

            fn item(number: usize) -> usize {
                number
            }
        }
    };
}

kind!(Nodes);
kind!(Symbols);
kind!(Slots);

/// Nodes of a code, by their position in it.
pub type NodeSet = Set<Nodes, 4>;
/// Symbols of a stripe.
pub type SymbolSet = Set<Symbols, 8>;
/// Stored copies of symbols, by [`Code::slot_index`](super::Code::slot_index).
pub type SlotSet = Set<Slots, 8>;

impl<K: Kind, const WORDS: usize> Set<K, WORDS> {
    pub const EMPTY: Self = Self([0; WORDS], PhantomData);
    /// Every number that the set has room for.
    pub const ALL: Self = Self([u64::MAX; WORDS], PhantomData);

    pub fn only(item: K::Item) -> Self {
        Self::from_iter([item])
    }

    pub fn contains(&self, item: K::Item) -> bool {
        let number = item.into();
        self.0.get(number / 64).is_some_and(|word| word & (1 << (number % 64)) != 0)
    }

    /// Returns whether the item is new. It must be below the capacity.
    pub fn insert(&mut self, item: K::Item) -> bool {
        let (is_new, number) = (!self.contains(item), item.into());
        self.0[number / 64] |= 1 << (number % 64);
        is_new
    }

    pub fn remove(&mut self, item: K::Item) {
        *self -= Self::only(item);
    }

    pub fn without(self, item: K::Item) -> Self {
        self - Self::only(item)
    }

    pub fn len(&self) -> usize {
        self.0.iter().map(|word| word.count_ones() as usize).sum()
    }

    pub fn is_empty(&self) -> bool {
        self.0 == [0; WORDS]
    }

    pub fn intersects(self, other: Self) -> bool {
        !(self & other).is_empty()
    }

    pub fn is_subset(self, other: Self) -> bool {
        (self - other).is_empty()
    }

    /// In ascending order.
    pub fn iter(self) -> impl Iterator<Item = K::Item> {
        let numbers = |(index, word)| super::bits(word).map(move |bit| 64 * index + bit);
        self.0.into_iter().enumerate().flat_map(numbers).map(K::item)
    }

    fn combine(self, other: Self, words: impl Fn(u64, u64) -> u64) -> Self {
        Self(std::array::from_fn(|index| words(self.0[index], other.0[index])), PhantomData)
    }
}

impl<K: Kind, const WORDS: usize> Default for Set<K, WORDS> {
    fn default() -> Self {
        Self::EMPTY
    }
}

impl<K: Kind, const WORDS: usize> FromIterator<K::Item> for Set<K, WORDS> {
    fn from_iter<I: IntoIterator<Item = K::Item>>(items: I) -> Self {
        let mut set = Self::EMPTY;
        for item in items {
            set.insert(item);
        }
        set
    }
}

macro_rules! operator {
    ($operator:ident::$method:ident, $assign:ident::$assign_method:ident, $words:expr) => {
        impl<K: Kind, const WORDS: usize> $operator for Set<K, WORDS> {
            type Output = Self;

            fn $method(self, other: Self) -> Self {
                self.combine(other, $words)
            }
        }

        impl<K: Kind, const WORDS: usize> $assign for Set<K, WORDS> {
            fn $assign_method(&mut self, other: Self) {
                *self = self.$method(other);
            }
        }
    };
}

operator!(BitOr::bitor, BitOrAssign::bitor_assign, |a, b| a | b);
operator!(BitAnd::bitand, BitAndAssign::bitand_assign, |a, b| a & b);
operator!(Sub::sub, SubAssign::sub_assign, |a, b| a & !b);

#[cfg(test)]
mod tests {
    use super::*;
    use std::collections::BTreeSet;

    #[test]
    fn sets_match_ordinary_ones_up_to_their_capacity() {
        let mut rng = fastrand::Rng::with_seed(1);
        let same = |set: SymbolSet, model: BTreeSet<usize>| {
            assert_eq!((set.len(), set.is_empty()), (model.len(), model.is_empty()));
            assert!((0..600).all(|symbol| set.contains(symbol) == model.contains(&symbol)));
            assert!(set.iter().eq(model));
        };
        for len in 0..300 {
            let [a, b] = [len, len / 9].map(|len| BTreeSet::from_iter(rng.choose_multiple(0..512, len)));
            let [x, y] = [&a, &b].map(|model| model.iter().copied().collect::<SymbolSet>());
            same(x | y, &a | &b);
            same(x & y, &a & &b);
            same(x - y, &a - &b);
            assert_eq!((y.is_subset(x), x.intersects(y)), (b.is_subset(&a), !a.is_disjoint(&b)));
        }
    }
}
