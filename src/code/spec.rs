//! Code parameters as people type them, and the nearest that exist when they name no code.

use super::access::{self, Access};
use super::coefficients::{K_MAX, K_MIN};
use super::{CodeError, graph};
use std::fmt;

pub const NODES_MAX: usize = 32;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Spec {
    Msr { k: usize },
    Mbr { nodes: usize, needed: usize, degree: usize },
    Rs { data: usize, parity: usize },
    Oa { data: usize, parity: usize },
}

impl fmt::Display for Spec {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match *self {
            Self::Msr { k } => write!(f, "msr:{},{k},{}", 2 * k, k + 1),
            Self::Mbr { nodes, needed, degree } => write!(f, "mbr:{nodes},{needed},{degree}"),
            Self::Oa { data, parity } => write!(f, "oa:{data}+{parity}"),
            Self::Rs { data, parity } => write!(f, "rs:{data}+{parity}"),
        }
    }
}

impl Spec {
    /// Reads `msr:6,3,4`, `MSR:[6, 3, 4]` or `rs 4+2`. A bare family is sized from `nodes`.
    pub fn parse(text: &str, nodes: Option<usize>) -> Result<Self, CodeError> {
        let lower = text.trim().to_lowercase();
        let (family, rest) = lower.split_at(lower.find(|c: char| !c.is_alphabetic()).unwrap_or(lower.len()));
        let parts = rest.split(|c: char| c.is_whitespace() || ":=,+[]()".contains(c));
        let numbers: Result<Vec<u16>, _> = parts.filter(|p| !p.is_empty()).map(str::parse).collect();
        let numbers: Option<Vec<usize>> =
            numbers.ok().map(|numbers| numbers.into_iter().map(usize::from).collect());
        let spec = match (family, numbers.as_deref(), nodes) {
            ("msr", Some(&[n, k, r]), _) => msr(n, k, r),
            ("mbr", Some(&[n, k, r]), _) => mbr(n, k, r),
            // `rs:6,4` could mean six nodes or ten.
            ("rs", Some(&[data, parity]), _) if rest.contains('+') => rs(data, parity),
            ("oa", Some(&[data, parity]), _) if rest.contains('+') => oa(data, parity),
            ("oa", Some([]), Some(n)) => oa(n.saturating_sub(usual_parity(n).max(2)), usual_parity(n).max(2)),
            ("msr", Some([]), Some(n)) => msr(n, n / 2, n / 2 + 1),
            ("mbr", Some([]), Some(n)) => best_mbrs(n).first().copied().map_or_else(|| mbr(n, 2, 2), Ok),
            ("rs", Some([]), Some(n)) => usual_rs(n),
            _ => Err("write it like msr:6,3,4, mbr:6,2,2, oa:4+2 or rs:4+2".to_owned()),
        };
        spec.map_err(|why| CodeError::Impossible(format!("there is no code {text:?}: {why}")))
    }

    /// `msr` where one fits, and Reed-Solomon elsewhere.
    pub fn default_for(nodes: usize) -> Result<Self, CodeError> {
        Self::parse("msr", Some(nodes))
            .or_else(|_| usual_rs(nodes))
            .map_err(|_| CodeError::Impossible(format!("a volume has 2 to {NODES_MAX} nodes, not {nodes}")))
    }

    /// The codes worth comparing for so many nodes.
    pub fn choices(nodes: usize) -> Vec<Self> {
        let parities = (1..=nodes / 2).filter(|&parity| parity <= 4 || parity == nodes / 2);
        let msr = msr(nodes, nodes / 2, nodes / 2 + 1);
        let oa = parities.clone().filter_map(|parity| oa(nodes - parity, parity).ok());
        let rs = parities.filter_map(|parity| rs(nodes - parity, parity).ok());
        msr.into_iter().chain(best_mbrs(nodes)).chain(oa).chain(rs).collect()
    }
}

fn msr(n: usize, k: usize, r: usize) -> Result<Spec, String> {
    let why = if n != 2 * k || r != k + 1 {
        "an msr code has 2k nodes and k+1 helpers".to_owned()
    } else if !(K_MIN..=K_MAX).contains(&k) {
        format!("k must be from {K_MIN} to {K_MAX}")
    } else {
        return Ok(Spec::Msr { k });
    };
    let sizes = [n / 2, n.div_ceil(2), k].map(|k| Spec::Msr { k: k.clamp(K_MIN, K_MAX) });
    Err(nearest(&why, sizes.into_iter().chain(rs(k, n.saturating_sub(k)))))
}

/// Why no graph with these parameters can carry a base code.
fn mbr_obstacle(nodes: usize, degree: usize) -> Option<String> {
    if degree < 2 || degree >= nodes {
        Some("each node needs at least 2 helpers, and fewer than there are nodes".to_owned())
    } else if !(nodes * degree).is_multiple_of(4) {
        Some("nodes × helpers must be a multiple of 4, to give an even number of pairs".to_owned())
    } else if nodes * degree > 4 * K_MAX {
        Some(format!("nodes × helpers may be at most {}", 4 * K_MAX))
    } else {
        None
    }
}

/// For each possible number of helpers, the code that survives most.
fn best_mbrs(nodes: usize) -> Vec<Spec> {
    let degrees = (2..nodes.min(K_MAX)).filter(|&degree| mbr_obstacle(nodes, degree).is_none());
    let best = |degree| {
        let needed = graph::candidates(nodes, degree).map(|(needed, _)| needed).min()?;
        Some(Spec::Mbr { nodes, needed, degree })
    };
    degrees.filter_map(best).collect()
}

fn mbr(nodes: usize, needed: usize, degree: usize) -> Result<Spec, String> {
    let why = if let Some(why) = mbr_obstacle(nodes, degree) {
        why
    } else if needed >= nodes {
        "it would survive no loss".to_owned()
    } else if graph::candidates(nodes, degree).any(|(least, _)| least <= needed) {
        return Ok(Spec::Mbr { nodes, needed, degree });
    } else {
        format!("no graph was found in which any {needed} nodes hold half of the pairs")
    };
    let mut near = best_mbrs(nodes);
    if near.is_empty() {
        let sizes = [nodes.saturating_sub(1), nodes + 1].map(|nodes| nodes.clamp(4, 2 * K_MAX));
        near = sizes.into_iter().flat_map(best_mbrs).collect();
    }
    let mut why = nearest(&why, near);
    if degree == 2 && (2..K_MAX).contains(&needed) && nodes != 2 * needed + 2 {
        why = format!("{why}, {}", Spec::Mbr { nodes: 2 * needed + 2, needed, degree });
    }
    Err(why)
}

fn rs(data: usize, parity: usize) -> Result<Spec, String> {
    if data >= 1 && parity >= 1 && data + parity <= NODES_MAX {
        return Ok(Spec::Rs { data, parity });
    }
    let why = format!("it needs a data node and a parity node, and at most {NODES_MAX} in all");
    let parity = parity.clamp(1, NODES_MAX / 2);
    Err(nearest(&why, [Spec::Rs { data: data.clamp(1, NODES_MAX - parity), parity }]))
}

fn oa(data: usize, parity: usize) -> Result<Spec, String> {
    if Access::new(data, parity).is_some() {
        return Ok(Spec::Oa { data, parity });
    }
    let why = format!(
        "it takes at least 2 data nodes and 2 to 4 parity nodes, and at most {} in all",
        access::NODES_MAX
    );
    let sizes = access::PARITY
        .flat_map(|parity| (0..access::NODES_MAX).filter_map(move |data| Access::new(data, parity)));
    let distance = |other: &Access| other.data.abs_diff(data) + 2 * other.parity.abs_diff(parity);
    let least = sizes.clone().map(|other| distance(&other)).min();
    let near = sizes
        .filter(|other| Some(distance(other)) == least)
        .map(|other| Spec::Oa { data: other.data, parity: other.parity });
    Err(nearest(&why, near.chain(rs(data, parity))))
}

fn usual_parity(nodes: usize) -> usize {
    [4, 9, 16].iter().filter(|&&from| nodes >= from).count() + 1
}

fn usual_rs(nodes: usize) -> Result<Spec, String> {
    rs(nodes.saturating_sub(usual_parity(nodes)), usual_parity(nodes))
}

fn nearest(why: &str, specs: impl IntoIterator<Item = Spec>) -> String {
    let mut names: Vec<String> = specs.into_iter().map(|spec| spec.to_string()).collect();
    names.sort();
    names.dedup();
    format!("{why}. Nearest: {}", names.join(", "))
}
