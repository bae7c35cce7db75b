"""The scripts that EVAL and SCRIPT LOAD have compiled."""

from redistrio.features.scripting.runner import Runner
from redistrio.features.scripting.script import Script, read_script_flags, sha1hex, without_shebang
from redistrio.protocol.errors import CommandError


class ScriptCache:
    def __init__(self, runner: Runner) -> None:
        self.runner = runner
        self.by_sha: dict[bytes, Script] = {}

    def find(self, sha: bytes) -> Script | None:
        return self.by_sha.get(sha) or self.by_sha.get(sha.lower())

    def load(self, body: bytes) -> Script:
        sha = sha1hex(body)
        script = self.by_sha.get(sha)
        if script is None:
            flags = read_script_flags(body)
            function = self.runner.interpreter.compile(
                without_shebang(body), b"user_script", "script (new function)"
            )
            script = self.by_sha[sha] = Script(sha, function, flags)
        return script

    def flush(self) -> None:
        self.by_sha.clear()
        self.runner.collect_garbage()

    def flags_of_sha(self, sha: bytes) -> frozenset[str] | None:
        script = self.find(sha)
        return script.flags if script else None

    @staticmethod
    def flags_of_body(body: bytes) -> frozenset[str] | None:
        try:
            return read_script_flags(body)
        except CommandError:
            return None  # EVAL will say what is wrong.
