//! The codec as a library: encode a message, lose a node, and rebuild it from half of four others.

use regenfs::code::{Code, CodeError};

fn main() -> Result<(), CodeError> {
    let code: Code = "msr:6,3,4".parse()?;
    let mut stripe: Vec<Vec<u8>> =
        b"Any three of six nodes hold all of this message.".chunks(8).map(Vec::from).collect();
    let mut parity = vec![vec![0; 8]; code.parity_symbols()];
    code.encode(&stripe, &mut parity);
    stripe.extend(parity);

    let lost = 2;
    let rebuild = code.rebuild(lost, |_| true)?;
    for slot in rebuild.reads() {
        println!("node {} sends symbol {}", slot.node, slot.symbol);
    }
    let sent: Vec<_> = rebuild.reads().iter().map(|slot| &stripe[slot.symbol]).collect();
    let mut rebuilt = vec![vec![0; 8]; code.symbols_of(lost).len()];
    rebuild.run(&sent, &mut rebuilt);
    println!("node {lost} holds {:?} again", String::from_utf8_lossy(&rebuilt[0]));
    Ok(())
}
