//! `regenfs codes --disks 4T,4T,8T`: what each code makes of disks of these sizes.

use super::args::Codes;
use super::codes::{Facts, percent, write_plot};
use super::table::{table, wrap};
use super::{say, say_json};
use crate::array::{MEMBERS_MAX, Shares};
use crate::base::{Error, Result, human};
use crate::code::{Code, NODES_MAX, Spec};
use crate::daemon::options::parse_size;
use serde::Serialize;

/// Less is most likely a number without its unit.
const SIZE_MIN: u64 = 1 << 20;
const SIZE_MAX: u64 = 1 << 56;

#[derive(Serialize)]
struct Fit<'a> {
    #[serde(flatten)]
    facts: &'a Facts,
    /// The data that the disks can hold.
    usable_bytes: u64,
    /// What the largest disks have more than the others can match.
    unusable_bytes: u64,
}

pub fn run(list: &str, args: &Codes) -> Result<()> {
    let sizes = parse_sizes(list)?;
    let specs = (2..=sizes.len().min(NODES_MAX)).flat_map(Spec::choices);
    let facts = specs.map(|spec| Ok(Facts::of(&Code::from_spec(spec)?))).collect::<Result<Vec<_>>>()?;
    write_plot(args, &facts)?;

    let mut fits: Vec<_> = facts.iter().map(|facts| fit(facts, &sizes)).collect();
    fits.sort_by_key(|fit| (fit.facts.tolerates, std::cmp::Reverse(fit.usable_bytes)));
    if args.json {
        say_json(&fits);
    } else {
        say(&compare(&fits));
    }
    Ok(())
}

fn parse_sizes(list: &str) -> Result<Vec<u64>> {
    let size = |text: &str| match parse_size(text)? {
        size @ SIZE_MIN..=SIZE_MAX => Ok(size),
        _ => Err(Error::Usage(format!(
            "{text:?} is not the size of a disk; write it like 4T, or 4TB as it is sold"
        ))),
    };
    let sizes = list
        .split(',')
        .map(str::trim)
        .filter(|text| !text.is_empty())
        .map(size)
        .collect::<Result<Vec<_>>>()?;
    if !(2..=MEMBERS_MAX.into()).contains(&sizes.len()) {
        return Err(Error::Usage(format!(
            "list 2 to {MEMBERS_MAX} sizes, like 4T,4T,8T, or give the number of disks"
        )));
    }
    Ok(sizes)
}

fn fit<'a>(facts: &'a Facts, sizes: &[u64]) -> Fit<'a> {
    let filled = Shares::of_sizes(sizes, facts.nodes).per_node * facts.nodes as u64;
    Fit {
        facts,
        usable_bytes: (filled as f64 * facts.usable) as u64,
        unusable_bytes: sizes.iter().sum::<u64>() - filled,
    }
}

fn compare(fits: &[Fit]) -> String {
    let row = |Fit { facts, usable_bytes, unusable_bytes }: &Fit| {
        let unusable = if *unusable_bytes < SIZE_MIN { "-".to_owned() } else { human(*unusable_bytes) };
        vec![
            facts.code.clone(),
            human(*usable_bytes),
            facts.tolerates.to_string(),
            percent(facts.repair_reads),
            facts.nodes.to_string(),
            unusable,
        ]
    };
    let header = ["CODE", "USABLE", "SURVIVES", "REPAIR READS", "WIDTH", "LEFT OVER"];
    let remark = "A code that is narrower than the number of disks makes a pool, which can rebuild a lost disk onto the \
                  others. LEFT OVER is what the largest disks have more than the others can match.";
    table(&header, 1, &fits.iter().map(row).collect::<Vec<_>>()) + "\n" + &wrap("", remark)
}
