//! Writes tokens as one block, with fixed or dynamic Huffman codes (RFC 1951 §3.2.6 and §3.2.7).

use super::alphabet::{self, DISTANCES, END_OF_BLOCK, LITERALS_AND_LENGTHS, SYMBOLS, Token};
use super::huffman::{Code, MAX_CODE_LEN, Used};
use super::{BATCH, MAX_INPUT_LEN};

// BFINAL and BTYPE.
const LAST_FIXED_BLOCK: u32 = 0b011;
const LAST_DYNAMIC_BLOCK: u32 = 0b101;
const BLOCK_HEADER_BITS: u8 = 3;

// The alphabet in which a dynamic block gives its code lengths. The symbols below these are lengths themselves.
const REPEAT_LAST: usize = 16;
const FEW_ZEROS: usize = 17;
const MANY_ZEROS: usize = 18;
/// The order in which the code lengths of that alphabet are sent, in three bits each.
const LENGTH_ORDER: [usize; 19] = [16, 17, 18, 0, 8, 7, 9, 6, 10, 5, 11, 4, 12, 3, 13, 2, 14, 1, 15];
const MAX_LENGTH_CODE_LEN: u8 = 7;

/// Room for the symbols of the distances, or for those of the code lengths.
const FEW_SYMBOLS: usize = 32;

/// No token takes more than nine bits for each byte that it stands for, so this holds any fixed block.
const OUTPUT_LEN: usize = 2 * MAX_INPUT_LEN;

static FIXED_CODES: [Code; SYMBOLS] = {
    let (mut codes, mut symbol) = ([Code { bits: 0, len: 0, total_len: 0 }; SYMBOLS], 0);
    while symbol < DISTANCES.end {
        let code = match symbol {
            0..144 => 0b0011_0000 + symbol,
            144..256 => 0b1_1001_0000 + symbol - 144,
            256..280 => symbol - 256,
            280..288 => 0b1100_0000 + symbol - 280,
            _ => symbol - DISTANCES.start,
        };
        codes[symbol] = Code::new(code as u16, alphabet::fixed_length(symbol), alphabet::extra_bits(symbol));
        symbol += 1;
    }
    codes
};

pub(super) struct Output([u8; OUTPUT_LEN + size_of::<u64>()]);

impl Default for Output {
    fn default() -> Self {
        Self([0; _])
    }
}

impl Output {
    /// The block with the fixed codes, unless it is longer than `limit` bytes.
    pub(super) fn fixed_block(&mut self, tokens: &[Token], limit: usize) -> Option<&[u8]> {
        let mut writer = BitWriter::new(self);
        writer.write(LAST_FIXED_BLOCK, BLOCK_HEADER_BITS);
        let len = writer.write_tokens(tokens, &FIXED_CODES).finish();
        (len <= limit).then(|| &self.0[..len])
    }

    /// The shorter of the blocks with fixed and with dynamic codes, unless it is longer than `limit` bytes.
    pub(super) fn best_block(&mut self, tokens: &[Token], limit: usize) -> Option<&[u8]> {
        let (mut counts, mut codes) = ([0; SYMBOLS], [Code::default(); SYMBOLS]);
        count(tokens, &mut counts);
        let (mut literals, mut distances) = (Used::<SYMBOLS>::default(), Used::<FEW_SYMBOLS>::default());
        let extra_bits = |symbol: usize| FIXED_CODES[symbol].total_len - FIXED_CODES[symbol].len;
        literals.build(LITERALS_AND_LENGTHS, &mut counts, MAX_CODE_LEN, extra_bits, &mut codes);
        distances.build(DISTANCES, &mut counts, MAX_CODE_LEN, extra_bits, &mut codes);
        let (mut dynamic_bits, mut fixed_bits) = (0, 0);
        literals.iter().chain(distances.iter()).for_each(|symbol| {
            dynamic_bits += counts[symbol] as usize * usize::from(codes[symbol].total_len);
            fixed_bits += counts[symbol] as usize * usize::from(FIXED_CODES[symbol].total_len);
        });
        if dynamic_bits.min(fixed_bits) > 8 * limit + PADDING_SYMBOL_BITS {
            return None;
        }

        let writer = write_dynamic_header(BitWriter::new(self), &literals, &distances, &codes);
        if writer.bit_len() + dynamic_bits >= usize::from(BLOCK_HEADER_BITS) + fixed_bits {
            return self.fixed_block(tokens, limit);
        }
        let len = writer.write_tokens(tokens, &codes).finish();
        (len <= limit).then(|| &self.0[..len])
    }
}

/// The most that the symbols which [`Used::build`] adds can seem to cost. They are never written.
const PADDING_SYMBOL_BITS: usize = 32;

#[inline(never)]
fn count(tokens: &[Token], counts: &mut [u32; SYMBOLS]) {
    let (batches, rest) = tokens.as_chunks::<BATCH>();
    for batch in batches {
        batch.map(Token::symbol).into_iter().for_each(|symbol| counts[symbol] += 1);
    }
    rest.iter().for_each(|token| counts[token.symbol()] += 1);
}

#[inline(never)]
fn write_dynamic_header<'a>(
    mut writer: BitWriter<'a>,
    literals: &Used<SYMBOLS>,
    distances: &Used<FEW_SYMBOLS>,
    codes: &[Code; SYMBOLS],
) -> BitWriter<'a> {
    let (lengths_end, distances_end) = (literals.end(), distances.end());
    let mut tokens = [Token::default(); SYMBOLS];
    let mut runs = Runs { tokens: &mut tokens, count: 0, end: 0, last: (0, 0) };
    literals.iter().for_each(|symbol| runs.push(symbol, codes[symbol].len));
    distances.iter().for_each(|symbol| runs.push(symbol - DISTANCES.start + lengths_end, codes[symbol].len));
    let tokens = &runs.tokens[..runs.count];

    let (mut counts, mut length_codes) = ([0; SYMBOLS], [Code::default(); SYMBOLS]);
    count(tokens, &mut counts);
    let extra_bits = |symbol: usize| [0, 2, 3, 7][symbol.saturating_sub(REPEAT_LAST - 1)];
    Used::<FEW_SYMBOLS>::default().build(
        0..FEW_SYMBOLS,
        &mut counts,
        MAX_LENGTH_CODE_LEN,
        extra_bits,
        &mut length_codes,
    );
    let sent = LENGTH_ORDER
        .iter()
        .rposition(|&symbol| length_codes[symbol].len > 0)
        .map_or(0, |last| last + 1)
        .max(4);

    writer.write(LAST_DYNAMIC_BLOCK, BLOCK_HEADER_BITS);
    writer.write((lengths_end - END_OF_BLOCK - 1) as u32, 5);
    writer.write((distances_end - DISTANCES.start - 1) as u32, 5);
    writer.write(sent as u32 - 4, 4);
    LENGTH_ORDER[..sent].iter().for_each(|&symbol| writer.write(length_codes[symbol].len.into(), 3));
    writer.write_tokens(tokens, &length_codes)
}

/// A block's code lengths, with their runs shortened.
struct Runs<'a> {
    tokens: &'a mut [Token; SYMBOLS],
    count: usize,
    /// How many lengths they stand for.
    end: usize,
    /// The last length, and how often it has been repeated since the token that gave it or a full [`REPEAT_LAST`].
    last: (u8, u32),
}

impl Runs<'_> {
    /// Adds the `len` at `place`, and zeros before it.
    #[inline(always)]
    fn push(&mut self, place: usize, len: u8) {
        let mut zeros = (place - std::mem::replace(&mut self.end, place + 1)) as u32;
        let repeats = if (zeros == 0) & (len == self.last.0) { self.last.1 % 6 + 1 } else { 0 };
        self.last = (len, repeats);
        if repeats >= 3 {
            // This takes the place of two single lengths, or of the shorter repeat.
            self.count -= if repeats == 3 { 2 } else { 1 };
            return self.add(Token::with_extra(REPEAT_LAST, repeats - 3));
        }
        while zeros >= 3 {
            let run = zeros.min(138);
            self.add(if run < 11 {
                Token::with_extra(FEW_ZEROS, run - 3)
            } else {
                Token::with_extra(MANY_ZEROS, run - 11)
            });
            zeros -= run;
        }
        self.tokens[self.count..][..2].fill(Token::of(0));
        self.count += zeros as usize;
        self.add(Token::of(len.into()));
    }

    #[inline(always)]
    fn add(&mut self, token: Token) {
        self.tokens[self.count % SYMBOLS] = token;
        self.count += 1;
    }
}

/// Packs bits into bytes, the first lowest.
struct BitWriter<'a> {
    output: &'a mut Output,
    len: usize,
    /// The bits after the whole bytes, and their number.
    pending: u64,
    pending_len: u32,
}

impl<'a> BitWriter<'a> {
    fn new(output: &'a mut Output) -> Self {
        Self { output, len: 0, pending: 0, pending_len: 0 }
    }

    fn bit_len(&self) -> usize {
        8 * self.len + self.pending_len as usize
    }

    #[inline(always)]
    fn write(&mut self, bits: u32, len: u8) {
        self.add(bits.into(), len.into());
        self.flush();
    }

    #[inline(never)]
    fn write_tokens(mut self, tokens: &[Token], codes: &[Code; SYMBOLS]) -> Self {
        let encode = |token: Token| {
            let code = codes[token.symbol()];
            (u32::from(code.bits) | token.extra() << code.len, code.total_len)
        };
        let (batches, rest) = tokens.as_chunks();
        for &[a, b, c, d] in batches {
            // A token has at most 15 bits of code and 10 extra bits. Two always fit in the register, and four nearly so.
            let join = |(first, first_len): (u32, u8), (second, second_len): (u32, u8)| {
                (
                    u64::from(first) | u64::from(second) << first_len,
                    u32::from(first_len) + u32::from(second_len),
                )
            };
            let (first, second) = (join(encode(a), encode(b)), join(encode(c), encode(d)));
            self.add(first.0, first.1);
            if self.pending_len + second.1 >= u64::BITS {
                std::hint::cold_path();
                self.flush();
            }
            self.add(second.0, second.1);
            self.flush();
        }
        rest.iter().map(|&token| encode(token)).for_each(|(bits, len)| self.write(bits, len));
        self
    }

    #[inline(always)]
    fn add(&mut self, bits: u64, len: u32) {
        self.pending |= bits << self.pending_len;
        self.pending_len += len;
    }

    /// Stores all that is pending, and moves past its whole bytes.
    #[inline(always)]
    fn flush(&mut self) {
        self.output.0[self.len % OUTPUT_LEN..][..size_of::<u64>()]
            .copy_from_slice(&self.pending.to_le_bytes());
        self.len += self.pending_len as usize / 8;
        self.pending >>= self.pending_len & !7;
        self.pending_len %= 8;
    }

    /// The number of bytes written.
    fn finish(self) -> usize {
        self.bit_len().div_ceil(8)
    }
}
