//! A number in two bytes, for what an idle connection keeps.

/// The upper half of an `f32`: any magnitude, to within 0.4%.
#[derive(Clone, Copy, Default, Debug)]
pub(crate) struct Compact(u16);

impl Compact {
    pub fn new(value: f64) -> Self {
        Self(((value as f32).to_bits().wrapping_add(0x8000) >> 16) as u16)
    }

    pub fn get(self) -> f64 {
        f32::from_bits(u32::from(self.0) << 16).into()
    }
}
