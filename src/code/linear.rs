//! A linear array code: a generator matrix, and a placement of its symbols on nodes.

use super::plan::{Plan, Rebuild, Transform};
use super::{CodeError, Definition, NodeSet, SlotSet, Spec, SymbolSet, graph, planner};
use crate::gf::Gf65536;
use lru::LruCache;
use parking_lot::Mutex;
use std::fmt;
use std::num::NonZeroUsize;
use std::str::FromStr;
use std::sync::Arc;

const CACHED_MAX: NonZeroUsize = NonZeroUsize::new(256).unwrap();

/// The place where one copy of a symbol is stored.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Slot {
    /// The node, counted from 0.
    pub node: usize,
    /// Its position among the symbols of that node.
    pub position: usize,
    /// The symbol, counted over the stripe: data first, then parity.
    pub symbol: usize,
}

/// An erasure code, parsed from a name such as `msr:6,3,4`, `mbr:6,2,2`, `oa:4+2` or `rs:4+2`.
pub struct Code {
    definition: Definition,
    parity: Vec<Vec<Gf65536>>,
    placement: Vec<Vec<usize>>,
    slots: Vec<Slot>,
    encoder: Transform,
    plans: Mutex<LruCache<(SlotSet, SymbolSet), Arc<Plan>>>,
    margins: Mutex<LruCache<NodeSet, Option<usize>>>,
}

impl Code {
    pub(crate) fn from_spec(spec: Spec) -> Result<Self, CodeError> {
        Self::from_definition(Definition::new(spec)?)
    }

    pub(crate) fn from_definition(definition: Definition) -> Result<Self, CodeError> {
        if !definition.is_well_formed() {
            return Err(CodeError::Impossible("the stored code is malformed".to_owned()));
        }
        let (parity, placement) = (definition.parity(), definition.placement());
        let mut slots = Vec::new();
        for (node, symbols) in placement.iter().enumerate() {
            let slot = |(position, &symbol)| Slot { node, position, symbol };
            slots.extend(symbols.iter().enumerate().map(slot));
        }
        Ok(Self {
            encoder: match definition {
                Definition::Oa(access) => Transform::in_two_stages(&access.encoding()),
                _ => Transform::new(&parity),
            },
            plans: Mutex::new(LruCache::new(CACHED_MAX)),
            margins: Mutex::new(LruCache::new(CACHED_MAX)),
            definition,
            parity,
            placement,
            slots,
        })
    }

    pub(crate) fn definition(&self) -> &Definition {
        &self.definition
    }

    pub(crate) fn ensure_nodes(&self, given: usize) -> Result<(), CodeError> {
        let wanted = self.nodes();
        if wanted <= given {
            return Ok(());
        }
        Err(CodeError::Impossible(format!(
            "{self} needs {wanted} nodes, but {given} are listed; see `regenfs codes --disks {given}`"
        )))
    }

    /// How many nodes a stripe is spread over.
    pub fn nodes(&self) -> usize {
        self.placement.len()
    }

    /// How many symbols of data a stripe holds.
    pub fn data_symbols(&self) -> usize {
        self.parity[0].len()
    }

    /// How many symbols [`Code::encode`] adds to them.
    pub fn parity_symbols(&self) -> usize {
        self.parity.len()
    }

    /// The symbols that `node` stores, in the order in which it stores them. That need not be ascending.
    ///
    /// # Panics
    /// If the code has no such node.
    pub fn symbols_of(&self, node: usize) -> &[usize] {
        &self.placement[node]
    }

    /// How many nodes, whichever they are, can be lost.
    pub fn tolerates(&self) -> usize {
        self.margin((0..self.nodes()).collect()).unwrap_or(0)
    }

    /// Computes the parity symbols of a stripe.
    ///
    /// # Panics
    /// If the numbers of symbols are not the code's, or their lengths differ. Codes over GF(2¹⁶),
    /// which are those of `msr` and `mbr` with 20 or more data symbols, also need an even length.
    pub fn encode(&self, data: &[impl AsRef<[u8]>], parity: &mut [impl AsMut<[u8]>]) {
        let data: Vec<&[u8]> = data.iter().map(AsRef::as_ref).collect();
        self.encoder.apply(&data, &mut parity.iter_mut().map(AsMut::as_mut).collect::<Vec<_>>());
    }

    /// The cheapest way found to get the `wanted` symbols from the slots that are `available`.
    /// It never reads more symbols than a stripe has data. Plans are cached.
    ///
    /// # Errors
    /// [`CodeError::Undecodable`] if a wanted symbol cannot be had, or is not one of the code's.
    pub fn plan(&self, available: impl Fn(Slot) -> bool, wanted: &[usize]) -> Result<Arc<Plan>, CodeError> {
        if wanted.iter().any(|&symbol| symbol >= self.symbols()) {
            return Err(CodeError::Undecodable);
        }
        let plan = self.best_effort(self.slots_where(available), wanted.iter().copied().collect());
        if plan.lost.is_empty() { Ok(plan) } else { Err(CodeError::Undecodable) }
    }

    /// The cheapest way found to rebuild `node` from the slots of other nodes that are `available`.
    ///
    /// # Errors
    /// [`CodeError::Undecodable`] if they are too few, or the code has no such node.
    pub fn rebuild(&self, node: usize, available: impl Fn(Slot) -> bool) -> Result<Rebuild, CodeError> {
        let symbols = self.placement.get(node).ok_or(CodeError::Undecodable)?.clone();
        Ok(Rebuild { plan: self.plan(|slot| slot.node != node && available(slot), &symbols)?, symbols })
    }

    /// As [`Code::plan`], on sets, and getting as many of the symbols as it can.
    pub(crate) fn best_effort(&self, available: SlotSet, wanted: SymbolSet) -> Arc<Plan> {
        if let Some(plan) = self.plans.lock().get(&(available, wanted)) {
            return Arc::clone(plan);
        }
        let slots = self.slots.iter().enumerate().filter(|(at, _)| available.contains(*at));
        let slots: Vec<Slot> = slots.map(|(_, slot)| *slot).collect();
        let plan = Arc::new(planner::plan(&self.parity, &slots, wanted, self.own_helpers(available, wanted)));
        self.plans.lock().put((available, wanted), Arc::clone(&plan));
        plan
    }

    /// For a code that knows them: the symbols that rebuild the first node on which a wanted one is missing.
    fn own_helpers(&self, available: SlotSet, wanted: SymbolSet) -> Option<SymbolSet> {
        let Definition::Oa(access) = self.definition else { return None };
        let is_missing =
            |(at, slot): &(usize, &Slot)| wanted.contains(slot.symbol) && !available.contains(*at);
        Some(
            self.slots
                .iter()
                .enumerate()
                .find(is_missing)
                .map_or(SymbolSet::EMPTY, |(_, slot)| access.helpers(slot.node)),
        )
    }

    /// The slots that rebuild `node` while all others are there.
    pub(crate) fn helpers(&self, node: usize) -> Vec<Slot> {
        match self.definition {
            // Without a plan, which takes long for a wide one.
            Definition::Oa(access) => {
                let helpers = access.helpers(node);
                self.slots.iter().filter(|slot| helpers.contains(slot.symbol)).copied().collect()
            }
            _ => self.rebuild(node, |_| true).map(|rebuild| rebuild.reads().to_vec()).unwrap_or_default(),
        }
    }

    /// The data symbols fall into so many equal runs, each of which has one symbol on each data node.
    pub(crate) fn planes(&self) -> usize {
        if let Definition::Oa(access) = self.definition { access.planes() } else { 1 }
    }

    /// For a code with planes: Reed-Solomon on as many nodes, for data that would not fill them.
    pub(crate) fn without_planes(&self) -> Option<Self> {
        let Spec::Oa { data, parity } = self.definition.spec() else { return None };
        Self::from_spec(Spec::Rs { data, parity }).ok()
    }

    pub(crate) fn slots(&self) -> &[Slot] {
        &self.slots
    }

    pub(crate) fn symbols_per_node(&self) -> usize {
        self.placement[0].len()
    }

    /// Data and parity together.
    pub(crate) fn symbols(&self) -> usize {
        self.data_symbols() + self.parity_symbols()
    }

    /// Where `slot` stands in [`Code::slots`] and in sets of slots.
    pub(crate) fn slot_index(&self, slot: Slot) -> usize {
        slot.node * self.symbols_per_node() + slot.position
    }

    pub(crate) fn slots_where(&self, chosen: impl Fn(Slot) -> bool) -> SlotSet {
        (0..self.slots.len()).filter(|&index| chosen(self.slots[index])).collect()
    }

    /// How many more of the `present` nodes can be lost, or `None` if they cannot decode.
    pub(crate) fn margin(&self, present: NodeSet) -> Option<usize> {
        let count = present.len();
        match &self.definition {
            Definition::Msr { zeta } => count.checked_sub(zeta.len()),
            Definition::Oa(access) => count.checked_sub(access.data),
            Definition::Rs { .. } => count.checked_sub(self.data_symbols()),
            Definition::Mbr { zeta, edges, .. } => *self.margins.lock().get_or_insert(present, || {
                let all = graph::incidence(self.nodes(), edges);
                let left: Vec<u64> = present.iter().map(|node| all[node]).collect();
                count.checked_sub(graph::needed(&left, zeta.len()))
            }),
        }
    }
}

impl FromStr for Code {
    type Err = CodeError;

    fn from_str(text: &str) -> Result<Self, CodeError> {
        Self::from_spec(Spec::parse(text, None)?)
    }
}

impl fmt::Display for Code {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.definition.spec().fmt(f)
    }
}

impl fmt::Debug for Code {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.definition.fmt(f)
    }
}
