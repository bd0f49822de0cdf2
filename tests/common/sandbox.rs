//! Makes system calls fail, or forbids them, for the calling thread and the threads that it starts.

use libc::{BPF_ABS, BPF_JEQ, BPF_JMP, BPF_K, BPF_LD, BPF_RET, BPF_W, c_long, sock_filter};

fn filter(calls: &[c_long], listed: u32, others: u32) {
    let step = |code: u32, jf, k| sock_filter { code: code as u16, jt: 0, jf, k };
    // The call's number is the first word of what a filter is given.
    let mut program = vec![step(BPF_LD | BPF_W | BPF_ABS, 0, 0)];
    for &call in calls {
        program.extend([
            step(BPF_JMP | BPF_JEQ | BPF_K, 1, call as u32),
            step(BPF_RET | BPF_K, 0, listed),
        ]);
    }
    program.push(step(BPF_RET | BPF_K, 0, others));
    let header = libc::sock_fprog { len: program.len() as u16, filter: program.as_mut_ptr() };
    // SAFETY: the header describes the program, and the kernel copies both.
    unsafe {
        assert_eq!(libc::prctl(libc::PR_SET_NO_NEW_PRIVS, 1, 0, 0, 0), 0);
        assert_eq!(libc::prctl(libc::PR_SET_SECCOMP, libc::SECCOMP_MODE_FILTER, &header), 0);
    }
}

pub fn fail_calls(calls: &[c_long], errno: i32) {
    filter(calls, libc::SECCOMP_RET_ERRNO | errno as u32, libc::SECCOMP_RET_ALLOW);
}

/// Any other call kills the process.
pub fn allow_only(calls: &[c_long]) {
    filter(calls, libc::SECCOMP_RET_ALLOW, libc::SECCOMP_RET_KILL_PROCESS);
}

/// Raises the limit on descriptors as far as it goes, which must be past `needed`.
pub fn allow_descriptors(needed: u64) {
    use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
    let maximum = getrlimit(Resource::Nofile).maximum;
    assert!(
        maximum.is_none_or(|limit| limit >= needed),
        "this needs `ulimit -Hn` of {needed} or more"
    );
    setrlimit(Resource::Nofile, Rlimit { current: Some(needed), maximum }).unwrap();
}

/// Takes every free descriptor, under a lowered limit.
pub fn exhaust_descriptors() -> Vec<std::fs::File> {
    allow_descriptors(200);
    std::iter::from_fn(|| std::fs::File::open("/dev/null").ok()).collect()
}
