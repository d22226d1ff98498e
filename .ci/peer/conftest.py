"""Clips and streams from the second implementation of MXF Live in ../shared."""

import json

import pytest

from harness.gateway import ROOT, run

SHARED = ROOT.parent / "shared"


class Peer:
    data = SHARED / "data"

    def __init__(self, made_once):
        self._made_once = made_once

    def run(self, *arguments, check=True):
        return run(*self.command(*arguments), check=check)

    def command(self, *arguments):
        return [SHARED / "bin/mxflive", *arguments]

    def clip(self, kind, seconds=None):
        seconds = seconds or (24 if kind in ("avc", "avc-df", "avc-open") else 3)
        return self._made_once(
            f"peer-{kind}-{seconds}.mxf", lambda path: run(SHARED / "bin/make-clip", kind, seconds, path)
        )

    def stream(self, kind, options="", seconds=None):
        clip = self.clip(kind, seconds)
        return self._made_once(
            f"{clip.stem}{options.replace(' ', '')}.live", lambda path: self.run("make", clip, path, *options.split())
        )

    def check(self, recording, source):
        """Its summary of a recording in which it finds no fault."""
        return json.loads(self.run("check", recording, "--source", source).stdout)


@pytest.fixture(scope="session")
def peer(made_once):
    return Peer(made_once)
