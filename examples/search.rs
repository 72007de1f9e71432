//! Finds the coefficient sets that the `msr` codes ship with: `cargo run --release --example search`.

fn main() {
    for k in 2..=12 {
        let tries = if k < 10 { 400_000 } else { 4_000 };
        match regenfs::code::search(k, tries) {
            Some(zeta) => println!("k = {k}: {zeta:?}"),
            None => println!("k = {k}: none found"),
        }
    }
}
