"""The system calls that a default Docker container may not make.

It lists what is refused, not what is allowed: runc compiles the filter at every start, and the full list
takes over half as long again as the start itself. A test probes every call under both, and compares.
"""

import errno
import platform
from typing import Any

_REFUSED = """
    _sysctl acct add_key afs_syscall bpf clock_settime clock_settime64 create_module delete_module fanotify_init
    finit_module fsconfig fsmount fsopen fspick get_kernel_syms get_mempolicy getpmsg init_module io_uring_enter
    io_uring_register io_uring_setup ioperm iopl kcmp kexec_file_load kexec_load keyctl lookup_dcookie mbind
    lsm_get_self_attr lsm_list_modules lsm_set_self_attr
    migrate_pages mount mount_setattr move_mount move_pages nfsservctl open_by_handle_at open_tree open_tree_attr
    perf_event_open pidfd_getfd pivot_root process_madvise putpmsg query_module quotactl quotactl_fd reboot
    request_key security set_mempolicy set_mempolicy_home_node setdomainname sethostname setns settimeofday stime
    swapoff swapon sysfs syslog tuxcall umount umount2 unshare uselib userfaultfd ustat vhangup vm86 vm86old vserver
"""
_NAMESPACE_FLAGS = (0x20000, 0x2000000, 0x4000000, 0x8000000, 0x10000000, 0x20000000, 0x40000000)
_PERSONALITY_FLAGS = tuple(1 << bit for bit in range(18, 28))
_PERSONALITY_QUERY = 1 << 31  # set only by a call that reads the value
_SOCKET_FAMILIES = (12, 19, 20, 23, 25, 34, 37, 38, 40)  # among them AF_ALG and AF_VSOCK
_ARCHITECTURES = {"x86_64": ["SCMP_ARCH_X86_64", "SCMP_ARCH_X86"], "aarch64": ["SCMP_ARCH_AARCH64", "SCMP_ARCH_ARM"]}


def _refuse(names: list[str], error: int = errno.EPERM, mask: int = 0, value: int = 0) -> dict[str, Any]:
    """With a mask, only where those bits of the first argument have that value."""
    condition = [{"index": 0, "op": "SCMP_CMP_MASKED_EQ", "value": mask, "valueTwo": value}] if mask else []
    return {"names": names, "action": "SCMP_ACT_ERRNO", "errnoRet": error, "args": condition}


PROFILE = {
    "defaultAction": "SCMP_ACT_ALLOW",
    "architectures": _ARCHITECTURES.get(platform.machine(), []),
    "syscalls": [
        _refuse(_REFUSED.split()),
        _refuse(["clone3"], errno.ENOSYS),  # Its flags cannot be inspected. On ENOSYS, C libraries use clone.
        # The supervisor shields itself from this with a second group id, which a root-only namespace lacks.
        _refuse(["prlimit64"], mask=0xFFFFFFFF, value=1),
        *(_refuse(["socket"], mask=0xFFFFFFFF, value=family) for family in _SOCKET_FAMILIES),
        *(_refuse(["clone"], mask=flag, value=flag) for flag in _NAMESPACE_FLAGS),
        *(_refuse(["personality"], mask=flag | _PERSONALITY_QUERY, value=flag) for flag in _PERSONALITY_FLAGS),
    ],
}
