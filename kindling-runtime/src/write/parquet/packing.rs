//! Parquet's two ways to pack integers, a block of values at a time.
//!
//! Both are laid down in the format's `Encodings.md`: RLE with bit-packing, and `DELTA_BINARY_PACKED`.

/// The bits that `value` needs.
pub(super) fn width(value: u64) -> u32 {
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
    let (mut word, mut filled) = (0_u64, 0);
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

/// One value, `count` times.
pub(super) fn run(out: &mut Vec<u8>, value: u32, count: usize, width: u32) {
    varint(out, (count as u64) << 1);
    out.extend_from_slice(&value.to_le_bytes()[..width.div_ceil(8) as usize]);
}

/// Dictionary ids or definition levels. Blocks of one value become runs, and the others are packed.
pub(super) fn hybrid(out: &mut Vec<u8>, values: &[u32], width: u32) {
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

/// Each value as its distance from the one before. With `narrow` they are 32-bit, and wrap as such.
pub(super) fn deltas(out: &mut Vec<u8>, values: &[i64], narrow: bool) {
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
            *step = if narrow { i64::from(wide as i32) } else { wide };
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
