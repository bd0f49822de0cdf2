//! Trampolines, called by the C library and called wrongly.

use std::ffi::{CStr, c_char, c_int, c_void};

use crate::common::*;

tests!(
    a_c_thread_completes_a_capture,
    the_c_library_calls_many_times,
    a_late_call_or_a_second_destroy_does_nothing,
    a_closure_may_drop_its_own_trampoline,
    a_panic_stays_out_of_c,
    the_wrong_function_is_reported,
);

/// What a thread's function returns. Null is its default.
#[derive(Default)]
#[repr(transparent)]
struct Nothing(usize);

fn a_c_thread_completes_a_capture() -> Result<()> {
    let mut thread = 0;
    let answer = capture(|done| {
        let trampoline = Trampoline::new(move || (done.send(42), Nothing(0)).1);
        // SAFETY: the two return types have one layout, and the thread only calls the function.
        unsafe {
            let start: extern "C" fn(*mut c_void) -> *mut c_void =
                std::mem::transmute(trampoline.data_first());
            assert_eq!(
                libc::pthread_create(&mut thread, std::ptr::null(), start, trampoline.data()),
                0
            );
        }
        trampoline
    })?;
    // SAFETY: the thread was started above, and is joined once.
    assert_eq!((answer, unsafe { libc::pthread_join(thread, std::ptr::null_mut()) }), (42, 0));
    Ok(())
}

type Comparison = Trampoline<(*const c_void, *const c_void), c_int>;

fn sort(bytes: &mut [u8], by: &Comparison) {
    // SAFETY: the C library passes the function two of the bytes, and the data.
    unsafe {
        libc::qsort_r(bytes.as_mut_ptr().cast(), bytes.len(), 1, Some(by.data_last()), by.data())
    }
}

fn the_c_library_calls_many_times() -> Result<()> {
    let mut bytes = *b"anyevent";
    let compared = capture_stream(100, WhenFull::Fail, |emitter| {
        let by = Trampoline::new(move |a: *const c_void, b: *const c_void| {
            // SAFETY: they point to bytes.
            let (a, b) = unsafe { (*a.cast::<u8>(), *b.cast::<u8>()) };
            emitter.emit((a, b));
            a.cmp(&b) as c_int
        });
        sort(&mut bytes, &by);
    });
    assert!(&bytes == b"aeenntvy" && blocking_iter(compared).count() >= 7);
    Ok(())
}

fn a_late_call_or_a_second_destroy_does_nothing() -> Result<()> {
    let (drops, mut log) = (Count::default(), Log::new());
    let make = || {
        let (held, write) = (drops.on_drop(), log.writer());
        Trampoline::new(move |text: *const c_char| {
            // SAFETY: the callers below pass C strings.
            write(unsafe { CStr::from_ptr(text) }.to_owned());
            (&held, true).1
        })
    };
    let first = make();
    let (function, data) = (first.data_first(), first.data());
    assert!(function(data, c"one".as_ptr()));
    drop(first);
    let (second, destroy) = make().into_raw();
    assert!(!function(data, c"late".as_ptr()) && !function(std::ptr::null_mut(), c"null".as_ptr()));
    assert!(drops.get() == 1 && function(second, c"two".as_ptr()));
    [second, second, data].into_iter().for_each(|data| destroy(data));
    assert_eq!((drops.get(), log.unread()), (2, vec![c"one".into(), c"two".into()]));
    Ok(())
}

fn a_closure_may_drop_its_own_trampoline() -> Result<()> {
    let (drops, own) = (Count::default(), Arc::new(Mutex::new(None)));
    let (held, seen, slot) = (drops.on_drop(), drops.clone(), own.clone());
    let trampoline: Trampoline<(), bool> = Trampoline::new(move || {
        drop(slot.lock().unwrap().take());
        (&held, seen.get() == 0).1
    });
    let (function, data) = (trampoline.data_last(), trampoline.data());
    *own.lock().unwrap() = Some(trampoline);
    assert!(function(data) && drops.get() == 1);
    Ok(())
}

fn a_panic_stays_out_of_c() -> Result<()> {
    let mut errors = hooked_errors();
    let result = capture::<(), _>(|done| {
        let held = scopeguard::guard(done, |_| panic!("bang"));
        let by = Trampoline::new(move |_: *const c_void, _: *const c_void| -> c_int {
            let _ = &held;
            panic!("boom")
        });
        sort(&mut [3, 2, 1], &by);
        by
    });
    fails(result, ErrorKind::Abandoned, &[]);
    let [call, drop] = errors.unread().try_into().unwrap();
    fails::<()>(Err(call), ErrorKind::Panicked, &["C callback", "boom"]);
    fails::<()>(Err(drop), ErrorKind::Panicked, &["`Drop`", "bang"]);
    Ok(())
}

fn the_wrong_function_is_reported() -> Result<()> {
    let (mut errors, narrow, wide) =
        (hooked_errors(), Trampoline::new(|n: u8| n), Trampoline::new(|n: u64| n));
    assert_eq!(wide.data_first()(narrow.data(), 7), 0);
    fails::<()>(Err(errors.unread().remove(0)), ErrorKind::InvalidInput, &["other types"]);
    Ok(())
}
