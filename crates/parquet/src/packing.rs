//! Parquet's two ways to pack integers, a block of values at a time.
//!
//! Both are laid down in the format's `Encodings.md`: RLE with bit-packing, and `DELTA_BINARY_PACKED`.

/// The bits that `value` needs.
pub(crate) fn width(value: u64) -> u32 {
    u64::BITS - value.leading_zeros()
}

fn varint(out: &mut Vec<u8>, mut value: u64) {
    while value >= 0x80 {
        out.push(value as u8 | 0x80);
        value >>= 7;
    }
    out.push(value as u8);
}

fn zigzag(out: &mut Vec<u8>, value: i64) {
    varint(out, ((value << 1) ^ (value >> 63)) as u64);
}

/// Packs `values`, least significant bit first, and pads them with zeros to `count`, a multiple of eight.
fn pack(out: &mut Vec<u8>, values: impl Iterator<Item = u64>, count: usize, width: u32) {
    let end = out.len() + count * width as usize / 8;
    let mut word = 0_u64;
    let mut filled = 0;
    for value in values {
        word |= value << filled;
        filled += width;
        if filled >= 64 {
            out.extend_from_slice(&word.to_le_bytes());
            filled -= 64;
            word = if filled == 0 { 0 } else { value >> (width - filled) };
        }
    }
    out.extend_from_slice(&word.to_le_bytes());
    out.resize(end, 0);
}

/// Writes an RLE run: one value, `count` times.
pub(crate) fn run(out: &mut Vec<u8>, value: u32, count: usize, width: u32) {
    varint(out, (count as u64) << 1);
    out.extend_from_slice(&value.to_le_bytes()[..width.div_ceil(8) as usize]);
}

/// Writes dictionary ids or definition levels. Blocks of one value become runs, and the others are bit-packed.
pub(crate) fn hybrid(out: &mut Vec<u8>, values: &[u32], width: u32) {
    let constant = |block: &[u32]| block.iter().all(|value| *value == block[0]).then(|| block[0]);
    let mut blocks = values.chunks(128).peekable();
    while let Some(block) = blocks.next() {
        if let Some(value) = constant(block) {
            let more = std::iter::from_fn(|| blocks.next_if(|next| constant(next) == Some(value)));
            run(out, value, block.len() + more.map(<[u32]>::len).sum::<usize>(), width);
        } else {
            let groups = block.len().div_ceil(8);
            varint(out, (groups as u64) << 1 | 1);
            pack(out, block.iter().map(|&value| value.into()), groups * 8, width);
        }
    }
}

/// Writes `DELTA_BINARY_PACKED`: each value as its difference from the one before. With `is_int32`, differences wrap at
/// 32 bits.
pub(crate) fn deltas(out: &mut Vec<u8>, values: &[i64], is_int32: bool) {
    const BLOCK: usize = 128;
    const MINIBLOCK: usize = 32;
    for number in [BLOCK, BLOCK / MINIBLOCK, values.len()] {
        varint(out, number as u64);
    }
    zigzag(out, values.first().copied().unwrap_or(0));
    let mut steps = [0_i64; BLOCK];
    for (before, after) in values.chunks(BLOCK).zip(values.get(1..).unwrap_or_default().chunks(BLOCK)) {
        let steps = &mut steps[..after.len()];
        for ((step, before), after) in steps.iter_mut().zip(before).zip(after) {
            let wide = after.wrapping_sub(*before);
            *step = if is_int32 { i64::from(wide as i32) } else { wide };
        }
        let least = steps.iter().copied().min().unwrap_or(0);
        let above = |step: &i64| step.wrapping_sub(least) as u64;
        let mut widths = [0; BLOCK / MINIBLOCK];
        for (bits, steps) in widths.iter_mut().zip(steps.chunks(MINIBLOCK)) {
            *bits = width(steps.iter().map(above).fold(0, |all, step| all | step)) as u8;
        }
        zigzag(out, least);
        out.extend_from_slice(&widths);
        for (bits, steps) in widths.into_iter().zip(steps.chunks(MINIBLOCK)) {
            pack(out, steps.iter().map(above), MINIBLOCK, bits.into());
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[track_caller]
    fn check(write: impl FnOnce(&mut Vec<u8>), expected: &[u8]) {
        let mut out = Vec::new();
        write(&mut out);
        assert_eq!(out, expected);
    }

    #[test]
    fn varints_have_seven_bits_in_each_byte() {
        check(|out| varint(out, 127), &[0x7f]);
        check(|out| varint(out, 300), &[0xac, 0x02]);
        check(|out| zigzag(out, -1), &[1]);
        check(|out| zigzag(out, 64), &[0x80, 0x01]);
        check(|out| zigzag(out, i64::MIN), &[0xff, 0xff, 0xff, 0xff, 0xff, 0xff, 0xff, 0xff, 0xff, 0x01]);
    }

    #[test]
    fn bits_are_packed_from_the_least_significant() {
        check(|out| pack(out, 0..8, 8, 3), &[0b1000_1000, 0b1100_0110, 0b1111_1010]);
        check(|out| pack(out, [1, 0, 1].into_iter(), 8, 1), &[0b101]);
        check(|out| pack(out, [0; 8].into_iter(), 8, 0), &[]);
    }

    #[test]
    fn a_value_may_cross_a_word_or_fill_one() {
        let values = [0, 0, 0, 0, 0, 0xabc, 0x123];
        check(|out| pack(out, values.into_iter(), 8, 12), &[0, 0, 0, 0, 0, 0, 0, 0xc0, 0xab, 0x23, 0x01, 0]);
        check(|out| pack(out, [u64::MAX; 8].into_iter(), 8, 64), &[0xff; 64]);
    }

    #[test]
    fn equal_blocks_become_one_run() {
        check(|out| hybrid(out, &[5; 300], 3), &[0xd8, 0x04, 5]);
        check(|out| hybrid(out, &[0x1ff; 2], 9), &[4, 0xff, 0x01]);
        check(|out| hybrid(out, &[[1; 128].as_slice(), &[0, 1, 1]].concat(), 1), &[0x80, 0x02, 1, 3, 0b110]);
        check(|out| hybrid(out, &[], 1), &[]);
    }

    /// Each case starts with the block size of 128, the 4 miniblocks, the count and the first value.
    #[test]
    fn deltas_are_stored_above_the_least_of_their_block() {
        check(|out| deltas(out, &[], false), &[0x80, 1, 4, 0, 0]);
        check(|out| deltas(out, &[1, 2, 3, 4, 5], false), &[0x80, 1, 4, 5, 2, 2, 0, 0, 0, 0]);
        // The deltas -2, 1 and 0 lie 0, 3 and 2 above the least, and take two bits each.
        let expected = [0x80, 1, 4, 4, 14, 3, 2, 0, 0, 0, 0b10_11_00, 0, 0, 0, 0, 0, 0, 0];
        check(|out| deltas(out, &[7, 5, 6, 6], false), &expected);
    }

    #[test]
    fn deltas_of_32_bits_wrap() {
        let values = [i32::MAX.into(), i32::MIN.into()];
        check(|out| deltas(out, &values, true), &[0x80, 1, 4, 2, 0xfe, 0xff, 0xff, 0xff, 0x0f, 2, 0, 0, 0, 0]);
    }
}
