//! `regenfs codes`: what each code costs and survives, worked out from its own plans.

use super::args::Codes;
use super::report::count;
use super::table::{table, wrap};
use super::{plot, say, say_json, sizes};
use crate::base::Result;
use crate::base::error::Context;
use crate::code::{Code, Definition, NodeSet, Slot, Spec};
use serde::Serialize;
use serde_json::json;

/// The paper's codes, the better ones beyond it, and two baselines.
const SHOWCASE: &str = "msr:4,2,3 msr:6,3,4 msr:8,4,5 msr:10,5,6 msr:12,6,7 msr:16,8,9 msr:24,12,13 mbr:6,2,2 mbr:7,2,4 \
    mbr:8,3,3 mbr:10,4,2 mbr:10,4,4 mbr:10,3,4 mbr:12,5,2 mbr:12,5,3 mbr:12,4,3 mbr:16,7,3 mbr:16,6,3 \
    oa:4+2 oa:6+2 oa:6+3 oa:8+4 oa:10+4 rs:3+3 rs:4+2";

/// Sizes are shares of the data.
#[derive(Serialize)]
pub struct Facts {
    pub code: String,
    pub nodes: usize,
    /// The data, as a share of the disks.
    pub usable: f64,
    pub tolerates: usize,
    pub helpers: usize,
    pub node_stores: f64,
    /// The mean over the nodes, and the most for one.
    pub repair_reads: f64,
    pub repair_reads_max: f64,
}

impl Facts {
    pub fn of(code: &Code) -> Self {
        let (data, reads) = (code.data_symbols() as f64, code.helpers(0));
        // In the other families all nodes are alike.
        let unlike = if code.planes() > 1 { code.nodes() } else { 1 };
        let counts: Vec<_> = (0..unlike).map(|node| code.helpers(node).len() as f64).collect();
        Self {
            code: code.to_string(),
            nodes: code.nodes(),
            usable: data / code.slots().len() as f64,
            tolerates: code.tolerates(),
            helpers: reads.iter().map(|slot| slot.node).collect::<NodeSet>().len(),
            node_stores: code.symbols_per_node() as f64 / data,
            repair_reads: counts.iter().sum::<f64>() / counts.len() as f64 / data,
            repair_reads_max: counts.iter().copied().fold(0.0, f64::max) / data,
        }
    }
}

pub fn percent(share: f64) -> String {
    format!("{:.0}%", 100.0 * share)
}

pub fn summary(code: &Code) -> String {
    let facts = Facts::of(code);
    let (usable, reads) = (percent(facts.usable), percent(facts.repair_reads));
    format!(
        "{usable} of the space is usable, any {} can be lost, and rebuilding one reads {reads} of the data",
        count(facts.tolerates as u64, "node")
    )
}

pub fn run(args: &Codes) -> Result<()> {
    let disks = args.disks.as_deref().map(|text| text.trim().parse().map_err(|_| text));
    let disks = match disks.transpose() {
        Ok(count) => count,
        Err(list) => return sizes::run(list, args),
    };
    let specs = match (&args.spec, disks) {
        (Some(text), _) => vec![Spec::parse(text, None)?],
        (None, Some(disks)) => Spec::default_for(disks).map(|_| Spec::choices(disks))?,
        (None, None) => SHOWCASE.split(' ').map(|text| Spec::parse(text, None)).collect::<Result<_, _>>()?,
    };
    let codes = specs.into_iter().map(Code::from_spec).collect::<Result<Vec<_>, _>>()?;
    let facts: Vec<_> = codes.iter().map(Facts::of).collect();
    write_plot(args, &facts)?;
    match (args.spec.is_some(), args.json) {
        (true, true) => say_json(&details(&codes[0])),
        (true, false) => say(&describe(&codes[0])),
        (false, true) => say_json(&facts),
        (false, false) => say(&compare(&facts, disks)),
    }
    Ok(())
}

pub fn write_plot(args: &Codes, facts: &[Facts]) -> Result<()> {
    let Some(path) = &args.plot else { return Ok(()) };
    std::fs::write(path, plot::draw(facts)).context(format_args!("cannot write {}", path.display()))
}

fn compare(all: &[Facts], disks: Option<usize>) -> String {
    let default = disks.and_then(|disks| Spec::default_for(disks).ok()).map(|spec| spec.to_string());
    let row = |facts: &Facts| {
        let name = format!(
            "{}{}",
            facts.code,
            if default.as_ref() == Some(&facts.code) { " (default)" } else { "" }
        );
        let numbers = [facts.tolerates, facts.helpers, facts.nodes].map(|number| number.to_string());
        let [tolerates, helpers, nodes] = numbers;
        vec![name, percent(facts.usable), tolerates, percent(facts.repair_reads), helpers, nodes]
    };
    let header = ["CODE", "USABLE", "SURVIVES", "REPAIR READS", "HELPERS", "NODES"];
    let mut text = table(&header, 1, &all.iter().map(row).collect::<Vec<_>>()) + "\n";
    text += &wrap("", "REPAIR READS is the share of the stored data that is read to rebuild one node.");
    for (family, when) in [
        ("msr", "for most uses: half of the disks can be lost, and a rebuild reads little."),
        (
            "mbr",
            "when rebuilds must be cheapest, as over slow links: they only copy. It costs the most space.",
        ),
        (
            "oa",
            "when space matters: it stores as much as rs, and a rebuild reads a part of every other disk.",
        ),
        ("rs", "when no other code fits, or one parity disk will do. A rebuild reads all the data."),
    ] {
        if all.iter().any(|facts| facts.code.starts_with(family)) {
            text += &wrap(&format!("Pick {family:3} "), when);
        }
    }
    text
}

/// The paper counts symbols from 1.
fn symbol_name(code: &Code, symbol: usize) -> String {
    match symbol.checked_sub(code.data_symbols()) {
        Some(parity) => format!("ρ{}", parity + 1),
        None => format!("v{}", symbol + 1),
    }
}

fn describe(code: &Code) -> String {
    let names =
        |symbols: Vec<usize>| symbols.iter().map(|&s| symbol_name(code, s)).collect::<Vec<_>>().join(" ");
    let row = |node: usize| {
        let helper = |slot: &Slot| format!("{}:{}", slot.node, symbol_name(code, slot.symbol));
        let mut reads = code.helpers(node);
        reads.sort_by_key(|slot| slot.node);
        vec![
            node.to_string(),
            names(code.symbols_of(node).to_vec()),
            reads.iter().map(helper).collect::<Vec<_>>().join(" "),
        ]
    };
    let mut text = wrap("", &format!("{code}: {}.", summary(code))) + "\n";
    if code.planes() > 1 {
        return text + &describe_planes(code);
    }
    text += &table(
        &["NODE", "STORES", "REBUILT FROM (helper:symbol)"],
        3,
        &(0..code.nodes()).map(row).collect::<Vec<_>>(),
    );
    let parity = code.definition().parity();
    text.extend(["\nParity, over ", field(code), ":\n"]);
    for (index, row) in parity.iter().enumerate() {
        let terms =
            row.iter().enumerate().filter(|(_, value)| value.0 != 0).map(|(symbol, value)| match value.0 {
                1 => symbol_name(code, symbol),
                value => format!("{value}·{}", symbol_name(code, symbol)),
            });
        text += &wrap(&format!("  ρ{} = ", index + 1), &terms.collect::<Vec<_>>().join(" + "));
    }
    text
}

/// Its symbols are too many to list.
fn describe_planes(code: &Code) -> String {
    let row = |node: usize| {
        let helpers = code.helpers(node);
        let sent_by = |helper: usize| helpers.iter().filter(|slot| slot.node == helper).count();
        let in_full = (0..code.nodes())
            .filter(|&helper| sent_by(helper) == code.planes())
            .map(|helper| helper.to_string());
        let is_sent_by_all =
            |plane: &usize| helpers.iter().filter(|slot| slot.position == *plane).count() == code.nodes() - 1;
        let planes = (0..code.planes()).filter(is_sent_by_all).map(|plane| plane.to_string());
        vec![
            node.to_string(),
            planes.collect::<Vec<_>>().join(" "),
            in_full.collect::<Vec<_>>().join(" "),
            percent(helpers.len() as f64 / code.data_symbols() as f64),
        ]
    };
    let rows: Vec<_> = (0..code.nodes()).map(row).collect();
    let remark = format!(
        "Each node stores {} symbols. With --json they are listed, and so are the coefficients.",
        code.planes()
    );
    table(&["NODE", "SYMBOLS THAT ALL OTHERS SEND", "NODES THAT SEND ALL", "REPAIR READS"], 3, &rows)
        + "\n"
        + &wrap("", &remark)
}

fn field(code: &Code) -> &'static str {
    if code.definition().parity().iter().flatten().any(|value| value.0 > 0xff) {
        "GF(2^16)"
    } else {
        "GF(2^8)"
    }
}

fn details(code: &Code) -> serde_json::Value {
    let node = |node: usize| {
        let reads: Vec<_> =
            code.helpers(node).iter().map(|slot| json!({"node": slot.node, "symbol": slot.symbol})).collect();
        json!({"node": node, "symbols": code.symbols_of(node), "repair": reads})
    };
    let mut value = json!(Facts::of(code));
    value["field"] = json!(field(code));
    value["layout"] = (0..code.nodes()).map(node).collect();
    value["coefficients"] = match code.definition() {
        Definition::Msr { zeta } | Definition::Mbr { zeta, .. } => json!(zeta),
        Definition::Rs { parity } => json!(parity),
        Definition::Oa(_) => code
            .definition()
            .parity()
            .iter()
            .map(|row| row.iter().map(|value| value.0).collect::<Vec<_>>())
            .collect(),
    };
    if let Definition::Mbr { edges, .. } = code.definition() {
        value["edges"] = json!(edges);
    }
    value
}
