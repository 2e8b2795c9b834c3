"""Files that only their user can have written, and which may therefore be run as code.

Owners and modes are checked on POSIX systems alone.
"""

import contextlib
import errno
import os
import stat
from pathlib import Path

from hestonjax.support.atomic_writes import atomic_writer

_IS_POSIX = os.name == "posix"
_MOST_LINKS = 40


class NotPrivate(Exception):
    """Says what another user could change."""


def private_folder(folder: Path) -> Path:
    """Its real path, which no other user can alter. What is missing of it is made.

    It goes down from the root, so each part lies in a folder that has passed, and cannot be swapped
    after its own check.
    """
    if not _IS_POSIX:
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        return folder
    here, parts, links = Path("/"), list(folder.absolute().parts), 0
    while parts:
        name = parts.pop(0)
        path = here.parent if name == ".." else here / name
        if not os.path.lexists(path):
            with contextlib.suppress(FileExistsError):  # Another run may be making it too.
                path.mkdir(mode=0o700)
                path.chmod(0o700)
        status = path.lstat()
        _check(path, status, is_on_the_way=True)
        if not stat.S_ISLNK(status.st_mode):
            here = path
        elif (links := links + 1) <= _MOST_LINKS:
            parts[:0] = path.readlink().parts
        else:
            raise OSError(errno.ELOOP, os.strerror(errno.ELOOP), str(folder))
    _check(here, here.lstat())
    return here


def read_private(path: Path) -> bytes:
    """From a ``private_folder``. The check is of the file that was opened."""
    # A link could lead out of the folder, and opening a pipe would wait for ever.
    flags = os.O_NOFOLLOW | os.O_NONBLOCK if _IS_POSIX else 0
    with open(path, "rb", opener=lambda name, usual: os.open(name, usual | flags)) as file:
        if _IS_POSIX:
            _check(path, os.fstat(file.fileno()))
        return file.read()


def write_private(path: Path, content: bytes) -> None:
    """All or nothing. It takes over neither an old file's mode nor a link."""
    with atomic_writer(path, 0o600) as file:
        file.write(content)


def _check(path: Path, status: os.stat_result, is_on_the_way: bool = False) -> None:
    if status.st_uid != os.geteuid() and not (is_on_the_way and status.st_uid == 0):
        raise NotPrivate(f"{path} belongs to another user")
    # A link's mode means nothing, and in a sticky folder no one can replace another's file.
    is_harmless = stat.S_ISLNK(status.st_mode) or status.st_mode & stat.S_ISVTX
    is_shared = status.st_mode & stat.S_IWGRP and not _has_a_private_group(path, status)
    if (is_shared or status.st_mode & stat.S_IWOTH) and not (is_on_the_way and is_harmless):
        raise NotPrivate(f"other users can write to {path}")


def _has_a_private_group(path: Path, status: os.stat_result) -> bool:
    """Systems with a umask of 002 give each user a group of the same name, with no one else in it.

    An access control list shows what it grants to others in the group's bits.
    """
    import grp  # POSIX alone has these.
    import pwd

    try:
        user, group = pwd.getpwuid(os.geteuid()), grp.getgrgid(status.st_gid)
        has_a_list = hasattr(os, "listxattr") and "system.posix_acl_access" in os.listxattr(path)
    except (KeyError, OSError):
        return False
    is_own = (group.gr_gid, group.gr_name) == (user.pw_gid, user.pw_name)
    return is_own and set(group.gr_mem) <= {user.pw_name} and not has_a_list
