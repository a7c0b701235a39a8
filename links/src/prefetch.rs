//! Asks the processor to load memory that will be needed soon, so that several cache misses overlap.

const CACHE_LINE: usize = 64;

/// Starts to load all of `value`.
#[inline(always)]
pub fn prefetch<T: ?Sized>(value: &T) {
    load::<false, T>(value);
}

/// Like [`prefetch`], but it also takes the memory out of other cores' caches.
#[inline(always)]
pub fn prefetch_for_writing<T: ?Sized>(value: &T) {
    load::<true, T>(value);
}

#[inline(always)]
fn load<const FOR_WRITING: bool, T: ?Sized>(value: &T) {
    let (start, len) = (std::ptr::from_ref(value).addr(), size_of_val(value));
    for line in 0..len.div_ceil(CACHE_LINE) {
        load_line::<FOR_WRITING>(start + line * CACHE_LINE);
    }
    // Its last bytes may lie in one more line.
    if len > align_of_val(value) {
        load_line::<FOR_WRITING>(start + len - 1);
    }
}

#[inline(always)]
fn load_line<const FOR_WRITING: bool>(_address: usize) {
    #[cfg(any(target_arch = "x86_64", target_arch = "aarch64"))]
    macro_rules! hint {
        ($instruction:literal) => {
            // SAFETY: every processor of its kind accepts the instruction, which neither faults nor changes anything.
            unsafe { std::arch::asm!($instruction, in(reg) _address, options(nostack, nomem, preserves_flags)) }
        };
    }
    #[cfg(target_arch = "x86_64")]
    if FOR_WRITING {
        hint!("prefetchw [{}]")
    } else {
        hint!("prefetcht0 [{}]")
    }
    #[cfg(target_arch = "aarch64")]
    if FOR_WRITING { hint!("prfm pstl1keep, [{}]") } else { hint!("prfm pldl1keep, [{}]") }
}
