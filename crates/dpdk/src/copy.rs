//! Checksum and parity loops, compiled for the CPU that is found at run time.

/// [`wire::copy_and_sum`], with the widest vectors that this CPU has.
#[inline]
pub fn copy_and_sum(to: &mut [u8], from: &[u8]) -> u16 {
    #[cfg(target_arch = "x86_64")]
    if is_x86_feature_detected!("avx2") {
        #[target_feature(enable = "avx2")]
        fn with_avx2(to: &mut [u8], from: &[u8]) -> u16 {
            wire::copy_and_sum(to, from)
        }
        // SAFETY: the CPU has just been seen to have AVX2.
        return unsafe { with_avx2(to, from) };
    }
    wire::copy_and_sum(to, from)
}

/// [`wire::sum_of_words`], with the widest vectors that this CPU has.
#[inline]
pub fn sum_of_words(bytes: &[u8]) -> u16 {
    #[cfg(target_arch = "x86_64")]
    if is_x86_feature_detected!("avx2") {
        #[target_feature(enable = "avx2")]
        fn with_avx2(bytes: &[u8]) -> u16 {
            wire::sum_of_words(bytes)
        }
        // SAFETY: the CPU has just been seen to have AVX2.
        return unsafe { with_avx2(bytes) };
    }
    wire::sum_of_words(bytes)
}

/// [`wire::xor_into`], with the widest vectors that this CPU has.
#[inline]
pub fn xor_into(to: &mut [u8], from: &[u8]) {
    #[cfg(target_arch = "x86_64")]
    if is_x86_feature_detected!("avx2") {
        #[target_feature(enable = "avx2")]
        fn with_avx2(to: &mut [u8], from: &[u8]) {
            wire::xor_into(to, from);
        }
        // SAFETY: the CPU has just been seen to have AVX2.
        return unsafe { with_avx2(to, from) };
    }
    wire::xor_into(to, from);
}
