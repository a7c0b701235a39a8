//! Keeps the process's memory small, and the part that it uses on huge pages.
//!
//! Asking for huge pages in advance would cost a small router 2 MB for each thread, and fill the holes in a hub's
//! heap. So we wait until a range of 2 MB is nearly all in use, and then have the kernel make one page of it.

use std::fs::{self, File};
use std::io;
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::sync::atomic::Ordering;
use std::thread;
use std::time::Duration;

use crate::worker::Shared;

const INTERVAL: Duration = Duration::from_secs(2);
/// A smaller process gains nothing, since the TLB covers most of what it uses.
const MIN_RESIDENT: usize = 48 << 20;
/// We look again once the process has grown by this much.
const GROWTH: usize = 4 << 20;
const SETTINGS: &str = "/sys/kernel/mm/transparent_hugepage";
/// Since Linux 6.1.
const MADV_COLLAPSE: libc::c_int = 25;

/// Returns the heap's free memory to the kernel. Reading a large config leaves tens of megabytes of it.
pub fn release_free_memory() {
    // SAFETY: it has no preconditions.
    #[cfg(target_env = "gnu")]
    unsafe {
        libc::malloc_trim(0);
    }
}

/// Moves the densely used parts of the heap to huge pages, unless the host has turned those off, and returns their
/// size in bytes. A running dataplane does this by itself whenever the process has grown.
pub fn use_huge_pages() -> io::Result<usize> {
    if fs::read_to_string(format!("{SETTINGS}/enabled"))?.contains("[never]") {
        return Ok(0);
    }
    let huge_len: usize =
        fs::read_to_string(format!("{SETTINGS}/hpage_pmd_size"))?.trim().parse().map_err(io::Error::other)?;
    // It has eight bytes for each page, whose highest bit says that the page is in memory.
    let (pagemap, page_len) = (File::open("/proc/self/pagemap")?, page_len());
    let (mut entries, mut total) = (vec![0; huge_len / page_len * 8], 0);
    for mapping in fs::read_to_string("/proc/self/maps")?.lines().filter_map(anonymous_mapping) {
        for start in
            (mapping.start.div_ceil(huge_len)..mapping.end / huge_len).map(|number| number * huge_len)
        {
            pagemap.read_exact_at(&mut entries, (start / page_len * 8) as u64)?;
            let absent =
                entries.as_chunks().0.iter().filter(|entry| u64::from_ne_bytes(**entry) >> 63 == 0).count();
            if absent * page_len <= huge_len / 8 && collapse(start, huge_len) {
                total += huge_len;
            }
        }
    }
    Ok(total)
}

fn collapse(start: usize, len: usize) -> bool {
    // SAFETY: neither advice changes what memory holds, even if the range has meanwhile been mapped anew.
    let advise = |advice| unsafe { libc::madvise(std::ptr::without_provenance_mut(start), len, advice) } == 0;
    // An older kernel does the same in the background, more slowly.
    advise(MADV_COLLAPSE) || nix::errno::Errno::last_raw() == libc::EINVAL && advise(libc::MADV_HUGEPAGE)
}

/// The addresses in a line of `/proc/self/maps`, if it is for private memory that is no file's.
fn anonymous_mapping(line: &str) -> Option<Range<usize>> {
    let mut fields = line.split_whitespace();
    let ((start, end), permissions, name) = (fields.next()?.split_once('-')?, fields.next()?, fields.nth(3));
    let [start, end] = [start, end].map(|address| usize::from_str_radix(address, 16).ok());
    (permissions == "rw-p" && matches!(name, None | Some("[heap]"))).then_some(start?..end?)
}

fn page_len() -> usize {
    // SAFETY: it has no preconditions.
    unsafe { libc::sysconf(libc::_SC_PAGESIZE) as usize }
}

fn resident_bytes() -> Option<usize> {
    let pages: usize = fs::read_to_string("/proc/self/statm").ok()?.split(' ').nth(1)?.parse().ok()?;
    Some(pages * page_len())
}

/// Runs until the dataplane stops. It has a thread of its own, since the kernel may first have to compact memory.
pub(crate) fn run(shared: &Shared) {
    let mut lowest = 0;
    while !shared.stopping.load(Ordering::Relaxed) {
        thread::park_timeout(INTERVAL);
        let resident = resident_bytes().unwrap_or(0);
        lowest = resident.min(lowest);
        if resident >= MIN_RESIDENT.max(lowest + GROWTH) {
            match use_huge_pages() {
                Ok(bytes) => tracing::debug!("{} MiB are on huge pages", bytes >> 20),
                Err(error) => tracing::debug!("cannot use huge pages: {error}"),
            }
            lowest = resident_bytes().unwrap_or(0);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_memory_that_is_in_use_goes_on_huge_pages_and_it_keeps_its_contents() {
        if !fs::read_to_string(format!("{SETTINGS}/enabled")).is_ok_and(|it| it.contains("[madvise]")) {
            // Elsewhere the kernel has decided for every page already.
            assert!(use_huge_pages().is_ok() || !fs::exists(SETTINGS).unwrap());
            return;
        }
        let (dense, mut sparse) = (vec![7u8; 40 << 20], vec![0u8; 400 << 20]);
        sparse.iter_mut().step_by(1 << 20).for_each(|byte| *byte = 1);
        let bytes = use_huge_pages().unwrap();
        assert!((2 << 20..300 << 20).contains(&bytes), "{bytes}");
        assert!(
            dense.iter().step_by(999).all(|&byte| byte == 7) && std::hint::black_box(sparse)[1 << 20] == 1
        );
    }
}
