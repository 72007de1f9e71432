//! Scalar arithmetic in GF(2⁸), modulo 0x11d, and in its quadratic extension GF(2¹⁶).

/// What linear algebra needs of a finite field.
pub trait Field: Copy + Eq {
    const ZERO: Self;
    const ONE: Self;
    fn sub(self, other: Self) -> Self;
    fn mul(self, other: Self) -> Self;
    /// Zero has no inverse, and callers never ask for it.
    fn inv(self) -> Self;
}

/// Powers of 2, long enough for the sum of two logarithms, and their logarithms.
static TABLES: ([u8; 512], [u8; 256]) = {
    let (mut exp, mut log) = ([0; 512], [0; 256]);
    let (mut power, mut value) = (0, 1_usize);
    while power < 255 {
        exp[power] = value as u8;
        exp[power + 255] = value as u8;
        log[value] = power as u8;
        value = if value < 0x80 { value << 1 } else { (value << 1) ^ 0x11d };
        power += 1;
    }
    (exp, log)
};

pub fn mul(a: u8, b: u8) -> u8 {
    let (exp, log) = &TABLES;
    if a == 0 || b == 0 { 0 } else { exp[log[a as usize] as usize + log[b as usize] as usize] }
}

fn inv(a: u8) -> u8 {
    let (exp, log) = &TABLES;
    exp[255 - log[a as usize] as usize]
}

/// The extension is taken modulo y² + y + `NORM`.
pub const NORM: u8 = 0x20;

/// The element low + high·y. Values below 256 form the subfield GF(2⁸), so one type serves all codes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Gf65536(pub u16);

impl Gf65536 {
    /// It lies in GF(2⁸).
    pub fn power_of_two(exponent: usize) -> Self {
        Self(TABLES.0[exponent % 255].into())
    }

    /// Multiplication by this element, as a matrix over GF(2⁸) that acts on (low, high).
    pub fn block(self) -> [[u8; 2]; 2] {
        let [low, high] = self.0.to_le_bytes();
        [[low, mul(high, NORM)], [high, low ^ high]]
    }
}

impl Field for Gf65536 {
    const ZERO: Self = Self(0);
    const ONE: Self = Self(1);

    fn sub(self, other: Self) -> Self {
        Self(self.0 ^ other.0)
    }

    fn mul(self, other: Self) -> Self {
        let [low, high] = other.0.to_le_bytes();
        if self.0 | other.0 < 256 {
            return Self(mul(self.0 as u8, low).into());
        }
        Self(u16::from_le_bytes(self.block().map(|[a, b]| mul(a, low) ^ mul(b, high))))
    }

    fn inv(self) -> Self {
        let [low, high] = self.0.to_le_bytes();
        let scale = inv(mul(low, low ^ high) ^ mul(NORM, mul(high, high)));
        Self(u16::from_le_bytes([mul(low ^ high, scale), mul(high, scale)]))
    }
}
