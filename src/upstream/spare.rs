//! Large buffers that a thread keeps for its next bodies. The allocator would give their pages back to the kernel, and
//! getting them again costs more than filling them.

use std::cell::RefCell;
use std::collections::VecDeque;

const MIN_SIZE: usize = 128 * 1024;
const MAX_TOTAL: usize = 16 * 1024 * 1024;

thread_local! {
    /// Oldest first.
    static SPARE: RefCell<VecDeque<Vec<u8>>> = RefCell::default();
}

/// An empty buffer with room for `capacity` bytes, and at most an eighth more.
pub fn take(capacity: usize) -> Vec<u8> {
    let fits = |buffer: &Vec<u8>| (capacity..=capacity + capacity / 8).contains(&buffer.capacity());
    SPARE
        .with_borrow_mut(|spare| spare.remove(spare.iter().rposition(fits)?))
        .unwrap_or_else(|| Vec::with_capacity(capacity))
}

pub fn give_back(mut buffer: Vec<u8>) {
    if buffer.capacity() < MIN_SIZE {
        return;
    }
    buffer.clear();
    // A thread that is ending has no store left.
    let _ = SPARE.try_with(|spare| {
        let mut spare = spare.borrow_mut();
        spare.push_back(buffer);
        while spare.iter().map(Vec::capacity).sum::<usize>() > MAX_TOTAL {
            spare.pop_front();
        }
    });
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_buffer_comes_back_empty_and_only_so_many_are_kept() {
        (0..3).for_each(|_| give_back(vec![1; MAX_TOTAL / 2]));
        let [first, second, third] = [(); 3].map(|()| take(MAX_TOTAL / 2 - 1));
        assert!(first.is_empty());
        assert_eq!([first, second, third].map(|own| own.capacity() == MAX_TOTAL / 2), [true, true, false]);
    }
}
