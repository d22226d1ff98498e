"""A program written against a release keeps working: every name that it could use is still there."""

import tomllib

import pytest

from released import RELEASES, names


def assert_none_has_gone(release, today, is_wanted):
    released = {(kind, text) for kind, text in names.read(release) if is_wanted(kind)}
    assert released
    gone = [f"  {kind}: {text}" for kind, text in sorted(released - today)]
    if gone:
        pytest.fail("\n".join([f"{release.name} had these, and this build does not:", *gone]), pytrace=False)


def test_commands_and_flags():
    today = names.of_command_line()
    for release in RELEASES:
        assert_none_has_gone(release, today, lambda kind: kind == "command")


def test_config_keys_and_values(tmp_path):
    today = names.of_config(tmp_path)
    for release in RELEASES:
        assert_none_has_gone(release, today, lambda kind: kind == "config")


@pytest.mark.parametrize("release", RELEASES, ids=lambda release: release.name)
def test_routes_fields_columns_and_metrics(release, tmp_path):
    today = names.of_outputs(release, tmp_path)
    assert_none_has_gone(release, today, lambda kind: kind not in ("command", "config"))


@pytest.mark.parametrize("release", RELEASES, ids=lambda release: release.name)
def test_the_full_config_sets_every_released_key(release):
    written = set()
    for section, entries in tomllib.loads((release / "full.toml").read_text()).items():
        for entry in entries if isinstance(entries, list) else [entries]:
            written |= {f"{section}.{key}" for key in entry}
    assert written == {text for kind, text in names.read(release) if kind == "config" and " = " not in text}
