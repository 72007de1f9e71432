//! Encoding, rebuilding one node, and decoding from the worst k nodes, on one core.
//!
//! `cargo bench --features isa-l` measures ISA-L's k+k Reed-Solomon in turns with each of them.
//! Numbers after `--` limit it to codes with so many data nodes.

use regenfs::code::Code;
use std::hint::black_box;
use std::time::{Duration, Instant};

const SIZES: [(&str, usize); 2] = [("in cache", 384 << 10), ("out of cache", 192 << 20)];
const ROUNDS: usize = 15;

/// Symbols in one aligned allocation.
struct Symbols {
    bytes: Vec<u8>,
    count: usize,
    len: usize,
}

impl Symbols {
    fn new(count: usize, len: usize) -> Self {
        let mut bytes = vec![0; count * len + 64];
        fastrand::Rng::with_seed(1).fill(&mut bytes);
        Self { bytes, count, len }
    }

    fn each(&mut self) -> Vec<&mut [u8]> {
        let skip = self.bytes.as_ptr().align_offset(64);
        self.bytes[skip..].chunks_exact_mut(self.len).take(self.count).collect()
    }
}

type Work = Box<dyn FnMut()>;

fn ours(k: usize, task: &str, data_bytes: usize) -> Work {
    let code: Code = format!("msr:{},{k},{}", 2 * k, k + 1).parse().unwrap();
    let (len, data) = (data_bytes / (2 * k), (0..2 * k).collect::<Vec<_>>());
    let (plan, outputs) = match task {
        "encode" => (None, 2 * k),
        "repair" => (code.plan(|slot| slot.node != 0, code.symbols_of(0)).ok(), 2),
        // Every other node is lost, which leaves a dense matrix. What survives is not copied.
        _ => (code.plan(|slot| slot.node % 2 == 1, &data.into_iter().step_by(2).collect::<Vec<_>>()).ok(), k),
    };
    let mut inputs = Symbols::new(plan.as_ref().map_or(2 * k, |plan| plan.reads().len()), len);
    let mut outputs = Symbols::new(outputs, len);
    Box::new(move || match &plan {
        Some(plan) => plan.run(&inputs.each(), black_box(&mut outputs.each())),
        None => code.encode(&inputs.each(), black_box(&mut outputs.each())),
    })
}

/// Left to itself it takes the best that the CPU has, whatever tier it is compared with.
#[cfg(feature = "isa-l")]
mod isa_l {
    type MakeTables = unsafe extern "C" fn(i32, i32, *const u8, *mut u8);
    type Encode = unsafe extern "C" fn(i32, i32, i32, *const u8, *const *const u8, *mut *mut u8);

    macro_rules! pair {
        ($tables:ident, $encode:ident) => {{
            unsafe extern "C" {
                fn $tables(k: i32, rows: i32, matrix: *const u8, tables: *mut u8);
                fn $encode(
                    len: i32,
                    k: i32,
                    rows: i32,
                    tables: *const u8,
                    from: *const *const u8,
                    to: *mut *mut u8,
                );
            }
            ($tables, $encode)
        }};
    }

    pub fn for_tier(tier: &str) -> (MakeTables, Encode) {
        match tier {
            #[cfg(target_arch = "x86_64")]
            "avx2" => pair!(ec_init_tables_base, ec_encode_data_avx2),
            #[cfg(target_arch = "x86_64")]
            "gfni-avx2" => pair!(ec_init_tables_gfni, ec_encode_data_avx2_gfni),
            _ => pair!(ec_init_tables, ec_encode_data),
        }
    }
}

/// Its speed does not depend on the coefficients, so one matrix stands for each of that shape. Its
/// worst case for decoding is the loss of all k data nodes.
#[cfg(feature = "isa-l")]
fn peer(k: usize, rows: usize, data_bytes: usize) -> Option<Work> {
    let (make_tables, encode) = isa_l::for_tier(regenfs::Tier::active().name());

    let (len, mut matrix, mut tables) = (data_bytes / k, vec![0; (k + rows) * k], vec![0; 32 * k * rows]);
    erasure_isa_l::gf::gen_cauchy1_matrix(&mut matrix, (k + rows) as i32, k as i32);
    // SAFETY: the matrix has `rows` rows of k after its first k, and each entry takes at most 32 bytes of tables.
    unsafe { make_tables(k as i32, rows as i32, matrix[k * k..].as_ptr(), tables.as_mut_ptr()) };
    let (mut inputs, mut outputs) = (Symbols::new(k, len), Symbols::new(rows, len));
    Some(Box::new(move || {
        let sources: Vec<_> = inputs.each().iter().map(|symbol| symbol.as_ptr()).collect();
        let mut targets: Vec<_> = outputs.each().iter_mut().map(|symbol| symbol.as_mut_ptr()).collect();
        // SAFETY: there are k sources and `rows` targets of `len` bytes, and the CPU has the active tier.
        unsafe {
            encode(len as i32, k as i32, rows as i32, tables.as_ptr(), sources.as_ptr(), targets.as_mut_ptr())
        };
    }))
}

#[cfg(not(feature = "isa-l"))]
fn peer(_: usize, _: usize, _: usize) -> Option<Work> {
    None
}

fn runs_per_second(work: &mut Work) -> f64 {
    let (start, mut runs) = (Instant::now(), 0);
    while start.elapsed() < Duration::from_millis(10) {
        work();
        runs += 1;
    }
    f64::from(runs) / start.elapsed().as_secs_f64()
}

fn median(mut values: Vec<f64>) -> f64 {
    values.sort_by(f64::total_cmp);
    values[values.len() / 2]
}

/// Both sides of one cell of a table, in turns.
fn compare(mut ours: Work, mut peer: Option<Work>, bytes: usize) -> String {
    let rounds = (0..ROUNDS).map(|_| (runs_per_second(&mut ours), peer.as_mut().map(runs_per_second)));
    let (own, other): (Vec<_>, Vec<_>) = rounds.unzip();
    let rate = |runs: Vec<f64>| median(runs) * bytes as f64 / 1e9;
    match (rate(own), other.into_iter().collect::<Option<_>>().map(rate)) {
        (own, Some(other)) => format!("{own:.1} / {other:.1} = {:.2}", own / other),
        (own, None) => format!("{own:.1}"),
    }
}

fn encoding_of_oa(data: usize, parity: usize, size: usize) -> String {
    let code: Code = format!("oa:{data}+{parity}").parse().unwrap();
    let len = size / code.data_symbols() / 64 * 64;
    let bytes = len * code.data_symbols();
    let (mut inputs, mut outputs) =
        (Symbols::new(code.data_symbols(), len), Symbols::new(code.parity_symbols(), len));
    let ours = Box::new(move || code.encode(&inputs.each(), black_box(&mut outputs.each())));
    compare(ours, peer(data, parity, bytes), bytes)
}

fn main() {
    let named: Vec<usize> = std::env::args().filter_map(|word| word.parse().ok()).collect();
    let is_wanted = |k: &usize| named.is_empty() || named.contains(k);
    println!(
        "Kernel: {}. GB/s of the stripe's data, then ISA-L's, then the ratio.",
        regenfs::Tier::active().name()
    );
    for (place, size) in SIZES {
        println!("\n{place}\n\n| k | Encode | Rebuild one node | Decode |\n|---|---|---|---|");
        for k in (2..=12).filter(is_wanted) {
            let bytes = size / (256 * k) * 256 * k;
            let cell = |task: &str| {
                compare(ours(k, task, bytes), peer(k, if task == "repair" { 1 } else { k }, bytes), bytes)
            };
            println!("| {k} | {} | {} | {} |", cell("encode"), cell("repair"), cell("decode"));
        }
    }

    println!("\nEncoding oa\n\n| Code | In cache | Out of cache |\n|---|---|---|");
    for (data, parity) in
        [(4, 2), (8, 2), (6, 3), (9, 3), (8, 4), (10, 4)].into_iter().filter(|(data, _)| is_wanted(data))
    {
        let [near, far] = SIZES.map(|(_, size)| encoding_of_oa(data, parity, size));
        println!("| `oa:{data}+{parity}` | {near} | {far} |");
    }
}
