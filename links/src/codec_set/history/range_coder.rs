//! A range coder whose output ends by itself, so that raw bytes may follow it.

/// The range is scaled up by a byte whenever it falls below this.
const BOTTOM: u32 = 1 << 24;
/// The total of an [interval](Coder::interval)'s frequencies.
pub(super) const TOTAL: u32 = 1 << 16;
/// A probability stays this far from certainty, which bounds the cost of a surprise.
const MARGIN: u32 = 128;
/// The most observations that a probability averages over.
const MAX_WEIGHT: usize = 127;
const RECIPROCALS: [u16; MAX_WEIGHT + 1] = {
    let (mut table, mut weight) = ([0; MAX_WEIGHT + 1], 0);
    while weight <= MAX_WEIGHT {
        table[weight] = (TOTAL as usize / (weight + 2)) as u16;
        weight += 1;
    }
    table
};

/// The probability that a decision is true. It adapts to the decisions that it codes.
#[derive(Clone, Copy)]
pub(super) struct Probability {
    of_true: u16,
    weight: u16,
}

impl Probability {
    /// A prior of `part` in `whole`, which counts as `weight` observations.
    pub(super) const fn new(part: u32, whole: u32, weight: u16) -> Self {
        let of_true = MARGIN as u64 + part as u64 * (TOTAL - 2 * MARGIN) as u64 / whole as u64;
        Self { of_true: of_true as u16, weight }
    }

    #[inline(always)]
    fn split(self, range: u32) -> u32 {
        (range / TOTAL) * u32::from(self.of_true)
    }

    #[inline(always)]
    fn update(&mut self, bit: bool) {
        let (old, target) =
            (i32::from(self.of_true), if bit { TOTAL - MARGIN } else { MARGIN }.cast_signed());
        let rate = i32::from(RECIPROCALS[usize::from(self.weight) & MAX_WEIGHT]);
        self.of_true = (old + (((target - old) * rate) >> 16)) as u16;
        self.weight += u16::from(self.weight < MAX_WEIGHT as u16);
    }
}

/// A [`Writer`] codes the value that it is given, and a [`Reader`] ignores that. Both return the value coded, so one
/// function describes a field for both directions.
pub(super) trait Coder {
    fn bit(&mut self, probability: &mut Probability, bit: bool) -> bool;

    /// One of `count` equally likely values. `count` is from 1 to [`TOTAL`].
    fn uniform(&mut self, count: usize, value: usize) -> usize;

    /// A byte whose share of [`TOTAL`] is `below(byte)..below(byte + 1)`. `below` rises strictly from 0 to `TOTAL`.
    fn interval(&mut self, below: impl Fn(usize) -> u32, byte: u8) -> u8;
}

/// How many more bytes identify the range, whatever follows them; and what they add to its low end.
#[inline]
fn ending(low: u32, range: u32) -> (usize, u32) {
    let rounding = low.wrapping_neg() % BOTTOM;
    if rounding + BOTTOM <= range { (1, rounding) } else { (2, rounding % (BOTTOM >> 8)) }
}

/// All of a writer but its output, so that it can return to an earlier point.
#[derive(Clone, Copy)]
pub(super) struct Mark {
    low: u64,
    range: u32,
    /// The bytes that a carry may still change: this one, and then bytes of `ff` up to `unsettled` in all.
    first_unsettled: u8,
    unsettled: usize,
    settled: usize,
}

pub(super) struct Writer<'a> {
    out: &'a mut Vec<u8>,
    at: Mark,
}

impl<'a> Writer<'a> {
    pub(super) fn new(out: &'a mut Vec<u8>) -> Self {
        out.clear();
        Self { out, at: Mark { low: 0, range: u32::MAX, first_unsettled: 0, unsettled: 0, settled: 0 } }
    }

    /// The bits coded so far, to within one.
    #[inline]
    pub(super) fn bits(&self) -> usize {
        8 * (self.out.len() + self.at.unsettled) + self.at.range.leading_zeros() as usize
    }

    #[inline]
    pub(super) fn mark(&self) -> Mark {
        Mark { settled: self.out.len(), ..self.at }
    }

    pub(super) fn rewind(&mut self, mark: Mark) {
        self.out.truncate(mark.settled);
        self.at = mark;
    }

    pub(super) fn finish(mut self, raw: &[u8]) {
        let (len, rounding) = ending(self.at.low as u32, self.at.range);
        self.at.low += u64::from(rounding);
        (0..len).for_each(|_| self.shift());
        self.settle(0);
        self.out.extend_from_slice(raw);
    }

    #[inline(always)]
    fn narrow(&mut self, start: u32, len: u32) {
        (self.at.low, self.at.range) = (self.at.low + u64::from(start), len);
        while self.at.range < BOTTOM {
            self.shift();
        }
    }

    #[inline]
    fn shift(&mut self) {
        let (carry, byte) = ((self.at.low >> 32) as u8, (self.at.low >> 24) as u8);
        if carry != 0 || byte != u8::MAX || self.at.unsettled == 0 {
            self.settle(carry);
            self.at.first_unsettled = byte;
        }
        self.at.unsettled += 1;
        (self.at.low, self.at.range) = (u64::from((self.at.low as u32) << 8), self.at.range << 8);
    }

    #[inline]
    fn settle(&mut self, carry: u8) {
        let mut byte = self.at.first_unsettled;
        for _ in 0..std::mem::take(&mut self.at.unsettled) {
            self.out.push(std::mem::replace(&mut byte, u8::MAX).wrapping_add(carry));
        }
    }
}

impl Coder for Writer<'_> {
    #[inline(always)]
    fn bit(&mut self, probability: &mut Probability, bit: bool) -> bool {
        let split = probability.split(self.at.range);
        let (start, len) = if bit { (0, split) } else { (split, self.at.range - split) };
        self.narrow(start, len);
        probability.update(bit);
        bit
    }

    #[inline]
    fn uniform(&mut self, count: usize, value: usize) -> usize {
        let unit = self.at.range / count as u32;
        self.narrow(unit * value as u32, unit);
        value
    }

    #[inline(always)]
    fn interval(&mut self, below: impl Fn(usize) -> u32, byte: u8) -> u8 {
        let (unit, start, end) = (self.at.range / TOTAL, below(byte.into()), below(usize::from(byte) + 1));
        self.narrow(unit * start, unit * (end - start));
        byte
    }
}

/// Any input decodes to something. Past its end, it reads as zeros.
pub(super) struct Reader<'a> {
    input: &'a [u8],
    /// How many bytes have been shifted out.
    position: usize,
    /// The next four bytes, less the low end of the range.
    offset: u32,
    range: u32,
}

impl<'a> Reader<'a> {
    pub(super) fn new(input: &'a [u8]) -> Self {
        let mut reader = Self { input, position: 0, offset: 0, range: u32::MAX };
        reader.offset = reader.next_word();
        reader
    }

    /// Whether more has been decoded than the input held.
    #[inline]
    pub(super) fn is_overrun(&self) -> bool {
        self.position >= self.input.len()
    }

    /// The raw bytes that follow, unless the input was cut short.
    pub(super) fn finish(self) -> Option<&'a [u8]> {
        let (len, _) = ending(self.next_word().wrapping_sub(self.offset), self.range);
        self.input.get(self.position + len..)
    }

    fn next_word(&self) -> u32 {
        u32::from_be_bytes(std::array::from_fn(|at| self.byte(self.position + at)))
    }

    #[inline(always)]
    fn byte(&self, at: usize) -> u8 {
        self.input.get(at).copied().unwrap_or(0)
    }

    #[inline(always)]
    fn narrow(&mut self, start: u32, len: u32) {
        (self.offset, self.range) = (self.offset - start, len);
        while self.range < BOTTOM {
            self.offset = self.offset << 8 | u32::from(self.byte(self.position + 4));
            (self.range, self.position) = (self.range << 8, self.position + 1);
        }
    }
}

impl Coder for Reader<'_> {
    #[inline(always)]
    fn bit(&mut self, probability: &mut Probability, _: bool) -> bool {
        let split = probability.split(self.range);
        let bit = self.offset < split;
        let (start, len) = if bit { (0, split) } else { (split, self.range - split) };
        self.narrow(start, len);
        probability.update(bit);
        bit
    }

    #[inline]
    fn uniform(&mut self, count: usize, _: usize) -> usize {
        let unit = self.range / count as u32;
        let value = (self.offset / unit).min(count as u32 - 1);
        self.narrow(unit * value, unit);
        value as usize
    }

    #[inline(always)]
    fn interval(&mut self, below: impl Fn(usize) -> u32, _: u8) -> u8 {
        let unit = self.range / TOTAL;
        let (target, mut byte, mut start, mut end) = (self.offset / unit, 0, 0, TOTAL);
        for step in [128, 64, 32, 16, 8, 4, 2, 1] {
            let middle = below(byte + step);
            (byte, start, end) =
                if middle <= target { (byte + step, middle, end) } else { (byte, start, middle) };
        }
        self.narrow(unit * start, unit * (end - start));
        byte as u8
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Codes the same seeded values in either direction, and checks what comes back.
    fn exercise(coder: &mut impl Coder, seed: u64) {
        let (mut random, mut probability) = (fastrand::Rng::with_seed(seed), Probability::new(1, 8, 2));
        for _ in 0..random.usize(..40) {
            let (bit, count, byte) = (random.u8(..) < 20, random.usize(1..=TOTAL as usize), random.u8(..));
            // The last value of each field makes bytes of `ff`, and so long carries.
            let value = if random.bool() { count - 1 } else { random.usize(..count) };
            assert_eq!(coder.bit(&mut probability, bit), bit);
            assert_eq!(coder.uniform(count, value), value);
            assert_eq!(coder.interval(|byte| (byte * byte) as u32, byte), byte);
        }
    }

    #[test]
    fn values_and_the_raw_bytes_after_them_are_read_back() {
        let mut out = Vec::new();
        for seed in 0..3000 {
            let (mut writer, raw) =
                (Writer::new(&mut out), &[[0; 3], [0xff; 3]][seed as usize % 2][..seed as usize % 3]);
            exercise(&mut writer, seed);
            let mark = writer.mark();
            exercise(&mut writer, !seed);
            writer.rewind(mark);
            writer.finish(raw);
            let mut reader = Reader::new(&out);
            exercise(&mut reader, seed);
            assert_eq!(reader.finish(), Some(raw));
        }
    }
}
