//! The arithmetic of putting each segment on several bins of unequal size.
//!
//! No bin can take more than one shard of a segment. So with sizes sᵢ, the most that each of a code's n
//! nodes can be given is the largest S with Σ min(sᵢ, S) ≥ n·S, and bin i then holds min(sᵢ, S).

use crate::array::member_set::MemberId;
use fastrand::Rng;

#[derive(Clone, Copy, Debug)]
pub struct Bin {
    pub member: MemberId,
    /// Equal for bins that would be lost together.
    pub disk: usize,
    pub bytes: u64,
}

pub struct Shares {
    /// The bytes of shards that each node of the code can be given.
    pub per_node: u64,
    /// The most shards of a segment that go to one disk: as few as the number of disks allows.
    pub per_disk_max: usize,
    /// The bins, each with what it holds when all is full. Those of one disk are neighbours.
    pub quotas: Vec<Bin>,
    width: usize,
}

fn by_disk(bins: &[Bin]) -> impl Iterator<Item = &[Bin]> {
    bins.chunk_by(|a, b| a.disk == b.disk)
}

impl Shares {
    /// For segments of `width` shards. With fewer bins than that, nothing fits.
    pub fn of(mut bins: Vec<Bin>, width: usize) -> Self {
        bins.sort_by_key(|bin| bin.disk);
        let has_places =
            |most: &usize| by_disk(&bins).map(|disk| disk.len().min(*most)).sum::<usize>() >= width;
        let per_disk_max = (1..width).find(has_places).unwrap_or(width);

        let fits = |per_node: u64| {
            let on_disk =
                |disk| unlimited_share(disk, per_node).min(per_disk_max as u128 * u128::from(per_node));
            by_disk(&bins).map(on_disk).sum::<u128>() >= width as u128 * u128::from(per_node)
        };
        let total = bins.iter().fold(0, |sum: u64, bin| sum.saturating_add(bin.bytes));
        let (mut per_node, mut most) = (0, if width == 0 { 0 } else { total / width as u64 });
        while per_node < most {
            let middle = most - (most - per_node) / 2;
            if fits(middle) { per_node = middle } else { most = middle - 1 }
        }

        let quotas = by_disk(&bins).flat_map(|disk| quotas_on(disk, per_node, per_disk_max)).collect();
        Self { per_node, per_disk_max, quotas, width }
    }

    /// For bins that each have a disk of their own.
    pub fn of_sizes(sizes: &[u64], width: usize) -> Self {
        let bin = |(disk, &bytes): (usize, &u64)| Bin { member: disk as MemberId, disk, bytes };
        Self::of(sizes.iter().enumerate().map(bin).collect(), width)
    }

    /// Chooses the bins for a segment, each with a chance of its quota ÷ `per_node`. All then fill at the same
    /// pace, and a bin that is larger than the others can match gets every segment. Empty if nothing fits.
    pub fn draw(&self, rng: &mut Rng) -> Vec<MemberId> {
        if self.per_node == 0 {
            return Vec::new();
        }
        let mut disks: Vec<_> = by_disk(&self.quotas).collect();
        rng.shuffle(&mut disks);

        // The quotas are laid end to end, and marked every `per_node` bytes. No quota is longer than that.
        let (mut mark, mut end) = (u128::from(rng.u64(..self.per_node)), 0);
        let mut chosen = Vec::new();
        for bin in disks.into_iter().flatten() {
            end += u128::from(bin.bytes);
            if mark < end && chosen.len() < self.width {
                chosen.push(bin.member);
                mark += u128::from(self.per_node);
            }
        }
        chosen
    }
}

/// What the bins of one disk would take if it could have any number of shards of a segment.
fn unlimited_share(disk: &[Bin], per_node: u64) -> u128 {
    disk.iter().map(|bin| u128::from(bin.bytes.min(per_node))).sum()
}

/// Scales them down to what the disk may take. The sums are rounded, so that no byte is lost.
fn quotas_on(disk: &[Bin], per_node: u64, per_disk_max: usize) -> impl Iterator<Item = Bin> {
    let wanted = unlimited_share(disk, per_node);
    let granted = wanted.min(per_disk_max as u128 * u128::from(per_node));
    let granted_to =
        move |count| (unlimited_share(&disk[..count], per_node) * granted).checked_div(wanted).unwrap_or(0);
    disk.iter()
        .enumerate()
        .map(move |(at, bin)| Bin { bytes: (granted_to(at + 1) - granted_to(at)) as u64, ..*bin })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_large_disk_counts_only_as_far_as_the_others_match_it() {
        assert_eq!(Shares::of_sizes(&[4, 4, 8, 12], 3).per_node, 8);
        assert_eq!(Shares::of_sizes(&[4, 4, 4, 100], 2).per_node, 12);
        assert_eq!(Shares::of_sizes(&[4, 5, 6], 3).per_node, 4);
        assert_eq!(Shares::of_sizes(&[4, 5], 3).per_node, 0);
    }

    #[test]
    fn drawing_by_what_is_free_fills_any_mix_and_spreads_over_the_disks() {
        const SHARD: u64 = 1 << 20;
        for seed in 0..60 {
            let mut rng = Rng::with_seed(seed);
            let width = rng.usize(2..8);
            let (count, disks) = (rng.usize(width..20), rng.usize(1..30));
            let bin = |member| Bin { member, disk: rng.usize(..disks), bytes: rng.u64(100..600) * SHARD };
            let mut bins: Vec<_> = (0..count as MemberId).map(bin).collect();
            let whole = Shares::of(bins.clone(), width);

            let mut segments = 0;
            while let shares = Shares::of(bins.clone(), width)
                && shares.per_node > 0
            {
                let chosen = shares.draw(&mut rng);
                assert!(chosen.len() == width && (1..width).all(|at| !chosen[..at].contains(&chosen[at])));
                for &member in &chosen {
                    let disk = bins[usize::from(member)].disk;
                    let beside = chosen.iter().filter(|&&other| bins[usize::from(other)].disk == disk);
                    assert!(beside.count() <= whole.per_disk_max, "seed {seed}");
                    bins[usize::from(member)].bytes -= SHARD;
                }
                segments += 1;
            }
            assert!(segments * SHARD + whole.per_node / 50 >= whole.per_node, "seed {seed}");
        }
    }
}
