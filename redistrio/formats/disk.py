"""Every operation on a data file, in one place where tests can fail each.

Methods take paths. A path under a folder that is held is resolved from that folder's descriptor,
so it leads to the same folder after that has been renamed, unmounted or mounted over.
"""

import contextlib
import errno
import functools
import io
import os
import stat
import sys
from collections.abc import Callable, Iterator
from typing import BinaryIO

from redistrio.config.settings import WHOLE_COPY_SUFFIX
from redistrio.formats.marks import Mark, Marks
from redistrio.system.descriptors import open_descriptor

if sys.platform != "win32":
    import fcntl

BLOCK = 2**20
_SYNC_EVERY = 32 * 2**20
_UNSUPPORTED = (errno.EINVAL, errno.ENOTSUP, errno.EOPNOTSUPP, errno.ENOSYS, errno.ENOTTY)
_MOUNTED_ALONE = (errno.EBUSY, errno.EXDEV)
"""What a rename fails with if its target is a mount point, as a file given to a container is."""


class Disk:
    """The file operations of one server. Methods raise `OSError`, unless they say otherwise.

    To hold a folder is to keep a descriptor of it open, through which paths under it are resolved.
    """

    @functools.cached_property
    def held(self) -> dict[str, int]:
        """The descriptor of each folder that is held, by its path."""
        return {}

    # Holding folders

    def hold(self, folder: str) -> None:
        """Open the folder that now has this path, and release any that was held under it before."""
        descriptor = self._open(folder, os.O_RDONLY | os.O_DIRECTORY, by_name=True)
        self.release(folder)
        self.held[folder] = descriptor

    def release(self, folder: str) -> None:
        if (descriptor := self.held.pop(folder, None)) is not None:
            Marks(descriptor).lift_all()
            os.close(descriptor)

    def is_displaced(self, folder: str) -> bool:
        """Return whether a held folder's path now leads to another folder, or none.

        Never raises.
        """
        try:
            path, parent = self._resolve(folder, by_name=True)
            named = os.stat(path, dir_fd=parent)
            return not os.path.samestat(named, os.fstat(self.held[folder]))
        except (OSError, KeyError):
            return folder in self.held

    def is_unmounted(self, folder: str) -> bool:
        """Whether a held folder is on a volume that was detached, with none put in its place."""
        with contextlib.suppress(OSError, KeyError):
            descriptor, way_up = self.held[folder], ".."
            top = os.fstat(descriptor)
            while not os.path.samestat(above := os.stat(way_up, dir_fd=descriptor), top):
                top, way_up = above, f"{way_up}/.."
            return not (os.path.samestat(top, os.stat("/")) or os.path.ismount(folder))
        return False

    def is_deleted(self, folder: str) -> bool:
        """Return whether a held folder was deleted. Paths under it are then resolved by name."""
        try:
            return folder in self.held and not os.fstat(self.held[folder]).st_nlink
        except OSError:
            return True

    def _resolve(self, path: str, *, by_name: bool = False) -> tuple[str, int | None]:
        """The path from the innermost held folder above it, and that folder's descriptor."""
        for folder, descriptor in sorted(self.held.copy().items(), reverse=True):
            is_inside = path.startswith(prefix := os.path.join(folder, "")) and path != folder
            if (is_inside or (path == folder and not by_name)) and not self.is_deleted(folder):
                return path[len(prefix) :] or ".", descriptor
        return path, None

    def _open(self, path: str, flags: int, mode: int = 0o666, *, by_name: bool = False) -> int:
        relative, folder = self._resolve(path, by_name=by_name)
        with _naming(path):
            return open_descriptor(relative, flags, mode, dir_fd=folder)

    # Reading

    def open_folder(self, path: str) -> int:
        return self._open(path, os.O_RDONLY | os.O_DIRECTORY)

    def open_to_read(self, path: str) -> BinaryIO:
        """Open a file unbuffered.

        This avoids the built-in `open`, which a host's tests often mock.
        """
        return io.FileIO(path, opener=self._open)

    def open_buffered(self, path: str) -> BinaryIO:
        return io.BufferedReader(io.FileIO(path, opener=self._open))

    def stat(self, path: str, *, follow_symlinks: bool = True) -> os.stat_result:
        relative, folder = self._resolve(path)
        with _naming(path):
            return os.stat(relative, dir_fd=folder, follow_symlinks=follow_symlinks)

    def exists(self, path: str) -> bool:
        """Return whether the path exists, even as a dangling symbolic link. Never raises."""
        with contextlib.suppress(OSError):
            return bool(self.stat(path, follow_symlinks=False))
        return False

    def is_file(self, path: str) -> bool:
        """Return whether the path leads to a regular file. Never raises."""
        with contextlib.suppress(OSError):
            return stat.S_ISREG(self.stat(path).st_mode)
        return False

    def list_folder(self, path: str) -> list[str]:
        """Return the sorted names in a folder, or an empty list if it does not exist."""
        try:
            descriptor = self.open_folder(path)
        except (FileNotFoundError, NotADirectoryError):
            return []
        try:
            return sorted(os.listdir(descriptor))
        finally:
            os.close(descriptor)

    # Single changes

    def reserve(self, path: str) -> bool:
        """Mark a temporary file as ours, until it is renamed or removed. False if it is another's.

        A forked child shares our descriptor, so its mark lasts for as long as either of us lives.
        """
        folder, name = os.path.split(path)
        return folder not in self.held or not Marks(self.held[folder]).take(Mark.WRITING, name)

    def _end_reservation(self, path: str) -> None:
        folder, name = os.path.split(path)
        if folder in self.held:
            Marks(self.held[folder]).lift(Mark.WRITING, name)

    def create(self, path: str, mode: int = 0o666) -> int:
        if not self.reserve(path):
            raise FileExistsError(errno.EEXIST, "Another server is writing it", path)
        # A link planted under a temporary name must not redirect the write.
        with contextlib.suppress(FileNotFoundError):
            self.remove(path)
        return self._open(path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, mode)

    def open_at_end(self, path: str, *, fresh: bool) -> int:
        if fresh and self.exists(path):
            self.remove(path)  # Emptying it would also empty any other link to it.
        descriptor = self._open(path, os.O_WRONLY | (os.O_CREAT | os.O_EXCL if fresh else 0))
        os.lseek(descriptor, 0, os.SEEK_END)
        return descriptor

    def make_folder(self, path: str) -> None:
        """Create a folder, unless it exists already."""
        relative, folder = self._resolve(path, by_name=True)
        with contextlib.suppress(FileExistsError), _naming(path):
            os.mkdir(relative, dir_fd=folder)

    def truncate(self, descriptor: int, size: int) -> None:
        os.ftruncate(descriptor, size)

    def write(self, descriptor: int, data: bytes) -> None:
        view = memoryview(data)
        while view:
            view = view[os.write(descriptor, view) :]

    def sync(self, descriptor: int) -> None:
        # On macOS, fsync leaves the data in the drive's cache. F_FULLFSYNC flushes that too, but
        # not every file system supports it.
        if (full_sync := getattr(fcntl, "F_FULLFSYNC", None)) is not None:
            with _ignoring(*_UNSUPPORTED):
                fcntl.fcntl(descriptor, full_sync)
                return
        os.fsync(descriptor)

    def sync_folder(self, path: str) -> None:
        """Does nothing where folders cannot be synced, as on CIFS and the shares of many VMs."""
        with _ignoring(*_UNSUPPORTED, errno.EBADF, errno.EISDIR, errno.EACCES):
            descriptor = self.open_folder(path)
            try:
                self.sync(descriptor)
            finally:
                os.close(descriptor)

    def rename(self, source: str, target: str) -> None:
        (old, old_folder), (new, new_folder) = self._resolve(source), self._resolve(target)
        with _naming(source):
            os.replace(old, new, src_dir_fd=old_folder, dst_dir_fd=new_folder)
        self._end_reservation(source)

    def link(self, source: str, target: str) -> None:
        (old, old_folder), (new, new_folder) = self._resolve(source), self._resolve(target)
        with _naming(source):
            os.link(old, new, src_dir_fd=old_folder, dst_dir_fd=new_folder)

    def remove(self, path: str) -> None:
        relative, folder = self._resolve(path)
        with _naming(path):
            os.unlink(relative, dir_fd=folder)

    def discard(self, path: str) -> None:
        """Remove a temporary file, unless it is another server's. Raises nothing.

        One that stays is cleared at the next start.
        """
        if self.reserve(path):
            with contextlib.suppress(OSError):
                self.remove(path)
            self._end_reservation(path)

    # Whole files

    @contextlib.contextmanager
    def writing(
        self,
        path: str,
        *,
        mode: int = 0o666,
        like: os.stat_result | None = None,
        sync_as_it_goes: bool = False,
    ) -> Iterator[Callable[[bytes], None]]:
        """Create a file, and yield a function that writes to it.

        On exit the file is synced, or after an error removed. It gets the mode of `like` and, as
        far as this process may set them, its owner and group.
        """
        descriptor = self.create(path, 0o600 if like else mode)
        unsynced = 0

        def write(data: bytes) -> None:
            nonlocal unsynced
            self.write(descriptor, data)
            unsynced += len(data)
            if sync_as_it_goes and unsynced >= _SYNC_EVERY:
                self.sync(descriptor)
                unsynced = 0

        try:
            if like:
                _give_permissions(descriptor, like)
            yield write
            self.sync(descriptor)
        except BaseException:
            self.discard(path)
            raise
        finally:
            os.close(descriptor)

    def copy(self, source: str, target: str, *, start: int = 0) -> None:
        """Copy a file from offset `start` on. The copy is synced, but its folder is not."""
        with (
            self.open_to_read(source) as file,
            self.writing(target, like=os.fstat(file.fileno())) as write,
        ):
            file.seek(start)
            while block := file.read(BLOCK):
                write(block)

    def publish(self, temporary: str, target: str) -> None:
        """Rename a synced file over `target`. A power cut leaves the old or the new content.

        If `target` is a mount point, which cannot be renamed over, this falls back on `overwrite`.
        """
        whole_copy = target + WHOLE_COPY_SUFFIX
        try:
            with _ignoring(*_MOUNTED_ALONE):
                self.rename(temporary, target)
                if self.exists(whole_copy):  # It is older, and a start would put it back.
                    self.remove(whole_copy)
                self.sync_folder(os.path.dirname(target))
                return
            self.overwrite(target, temporary, whole_copy)
        except BaseException:
            self.discard(temporary)
            raise

    def overwrite(self, target: str, temporary: str, whole_copy: str) -> None:
        """Copy a synced file's content into `target`, for when `target` cannot be replaced.

        While `target` is partly written, `temporary` is renamed to `whole_copy`. A server that
        finds that file at startup has to finish the work, by calling this with it as `temporary`
        too.
        """
        descriptor = self.open_at_end(target, fresh=False)
        try:
            size, old_size = self.stat(temporary).st_size, os.fstat(descriptor).st_size
            is_unfinished = self.exists(whole_copy)
            self.rename(temporary, whole_copy)
            try:
                self.sync_folder(os.path.dirname(whole_copy))
                # The part that needs more room goes first, so that a full disk harms nothing.
                self._copy_range(whole_copy, descriptor, old_size, size)
            except OSError:
                if not is_unfinished:
                    self.truncate(descriptor, old_size)
                    self.remove(whole_copy)
                raise
            self._copy_range(whole_copy, descriptor, 0, min(size, old_size))
            self.truncate(descriptor, size)
            self.sync(descriptor)
        finally:
            os.close(descriptor)
        self.remove(whole_copy)
        self.sync_folder(os.path.dirname(whole_copy))

    def _copy_range(self, source: str, descriptor: int, start: int, end: int) -> None:
        os.lseek(descriptor, start, os.SEEK_SET)
        with self.open_buffered(source) as file:
            file.seek(start)
            for offset in range(start, end, BLOCK):
                self.write(descriptor, file.read(min(BLOCK, end - offset)))

    def replace(self, path: str, content: bytes) -> None:
        """Replace a file's content atomically, keeping its mode and any symbolic link to it."""
        path = self.real_path(path)
        like = self.stat(path) if self.exists(path) else None
        try:
            temporary = self._write_draft(path, content, like)
        except OSError as error:
            is_read_only = error.errno in (errno.EACCES, errno.EPERM, errno.EROFS)
            if not (is_read_only and like and (whole_copy := self.distant_whole_copy(path))):
                raise
            temporary = self._write_draft(whole_copy, content, like)
            try:
                self.overwrite(path, temporary, whole_copy)
            finally:
                self.discard(temporary)
        else:
            self.publish(temporary, path)

    def real_path(self, path: str) -> str:
        """Return the path, resolved if it is a symbolic link. Never raises."""
        with contextlib.suppress(OSError):
            if not stat.S_ISLNK(self.stat(path, follow_symlinks=False).st_mode):
                return path
        return os.path.realpath(path)

    def distant_whole_copy(self, path: str) -> str:
        """Return where to put a file's `whole_copy` if its folder is read-only.

        That is in the data folder. The result is empty if no folder is held.
        """
        folder = min(self.held, key=len, default="")
        return folder and os.path.join(folder, distant_copy_name(path))

    def _write_draft(self, path: str, content: bytes, like: os.stat_result | None) -> str:
        temporary = f"{path}.{os.getpid()}-{os.urandom(4).hex()}.tmp"
        with self.writing(temporary, mode=0o644, like=like) as write:
            write(content)
        return temporary


def distant_copy_name(path: str) -> str:
    """Name a copy after the file's whole path, since several servers may share a data folder."""
    return path.replace(os.sep, "%")[-150:] + WHOLE_COPY_SUFFIX


def _give_permissions(descriptor: int, like: os.stat_result) -> None:
    """Only root may give a file away, and some file systems have no permissions at all."""
    for owner in (like.st_uid, -1):
        with contextlib.suppress(OSError):
            os.fchown(descriptor, owner, like.st_gid)
            break
    with _ignoring(errno.EPERM, *_UNSUPPORTED):
        os.fchmod(descriptor, stat.S_IMODE(like.st_mode))


@contextlib.contextmanager
def _ignoring(*numbers: int) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        if error.errno not in numbers:
            raise


@contextlib.contextmanager
def _naming(path: str) -> Iterator[None]:
    """Have an error show the whole path, and not only the part below a held folder."""
    try:
        yield
    except OSError as error:
        error.filename = path
        raise
