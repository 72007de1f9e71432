//! All that a volume stores of a code, so that better coefficients and graphs never break it.

use super::access::Access;
use super::algebra::product;
use super::coefficients::{K_MAX, K_MIN, SHIPPED, coefficient};
use super::{CodeError, NODES_MAX, Spec, bits, graph};
use crate::gf::{Field, Gf65536};
use bincode::{Decode, Encode};

#[derive(Clone, Debug, PartialEq, Eq, Encode, Decode)]
pub enum Definition {
    Msr { zeta: Vec<u16> },
    Mbr { nodes: u8, needed: u8, zeta: Vec<u16>, edges: graph::Edges },
    Rs { parity: Vec<Vec<u8>> },
    Oa(Access),
}

impl Definition {
    pub fn new(spec: Spec) -> Result<Self, CodeError> {
        let zeta = |k: usize| SHIPPED[k - K_MIN].to_vec();
        Ok(match spec {
            Spec::Msr { k } => Self::Msr { zeta: zeta(k) },
            Spec::Mbr { nodes, needed, degree } => {
                // The graph that was asked for if there is one, and otherwise a better one.
                let (_, edges) = graph::candidates(nodes, degree)
                    .filter(|(least, _)| *least <= needed)
                    .min_by_key(|(least, _)| needed - least)
                    .ok_or_else(|| CodeError::Impossible(format!("no graph fits {spec}")))?;
                let zeta = zeta(edges.len() / 2);
                Self::Mbr { nodes: nodes as u8, needed: needed as u8, zeta, edges }
            }
            Spec::Oa { data, parity } => Self::Oa(
                Access::new(data, parity)
                    .ok_or_else(|| CodeError::Impossible(format!("there is no code {spec}")))?,
            ),
            Spec::Rs { data, parity } => {
                // A Cauchy matrix, scaled so that its first row and column are ones.
                let sum = |row: usize, column: usize| Gf65536(((data + row) ^ column) as u16);
                let entry = |row, column| {
                    let scale = sum(row, 0).mul(sum(0, column));
                    scale.mul(sum(row, column).mul(sum(0, 0)).inv()).0 as u8
                };
                let row = |row| (0..data).map(|column| entry(row, column)).collect();
                Self::Rs { parity: (0..parity).map(row).collect() }
            }
        })
    }

    /// Checks the shape of a definition that came from disk. The other methods rely on it.
    pub fn is_well_formed(&self) -> bool {
        match self {
            Self::Msr { zeta } => (K_MIN..=K_MAX).contains(&zeta.len()),
            Self::Mbr { nodes, zeta, edges, .. } => {
                let nodes = usize::from(*nodes);
                (K_MIN..=K_MAX).contains(&zeta.len())
                    && edges.len() == 2 * zeta.len()
                    && (4..=edges.len()).contains(&nodes)
                    && graph::is_regular(nodes, 2 * edges.len() / nodes, edges)
            }
            Self::Oa(access) => access.is_well_formed(),
            Self::Rs { parity } => parity.first().is_some_and(|first| {
                !first.is_empty()
                    && first.len() + parity.len() <= NODES_MAX
                    && parity.iter().all(|row| row.len() == first.len())
            }),
        }
    }

    pub fn spec(&self) -> Spec {
        match self {
            Self::Msr { zeta } => Spec::Msr { k: zeta.len() },
            Self::Mbr { nodes, needed, edges, .. } => {
                let nodes = usize::from(*nodes);
                Spec::Mbr { nodes, needed: usize::from(*needed), degree: 2 * edges.len() / nodes }
            }
            Self::Oa(access) => Spec::Oa { data: access.data, parity: access.parity },
            Self::Rs { parity } => Spec::Rs { data: parity[0].len(), parity: parity.len() },
        }
    }

    /// For each parity symbol, its coefficient for every data symbol.
    pub fn parity(&self) -> Vec<Vec<Gf65536>> {
        match self {
            Self::Msr { zeta } | Self::Mbr { zeta, .. } => {
                let zeta: Vec<_> = zeta.iter().copied().map(Gf65536).collect();
                let n = 2 * zeta.len();
                (0..n).map(|row| (0..n).map(|v| coefficient(&zeta, row, v)).collect()).collect()
            }
            Self::Oa(access) => {
                let [first, second] = access.encoding();
                product(&second, &first)
            }
            Self::Rs { parity } => {
                parity.iter().map(|row| row.iter().map(|&c| Gf65536(c.into())).collect()).collect()
            }
        }
    }

    /// For each node, the symbols that it stores, in the order in which they lie in a shard.
    pub fn placement(&self) -> Vec<Vec<usize>> {
        match self {
            Self::Msr { zeta } => (0..2 * zeta.len()).map(|i| vec![i, 2 * zeta.len() + i]).collect(),
            Self::Mbr { nodes, edges, .. } => {
                let pairs = |mine| bits(mine).flat_map(|edge| [edge, edges.len() + edge]).collect();
                graph::incidence(usize::from(*nodes), edges).into_iter().map(pairs).collect()
            }
            Self::Oa(access) => access.placement(),
            Self::Rs { parity } => (0..parity[0].len() + parity.len()).map(|i| vec![i]).collect(),
        }
    }
}
