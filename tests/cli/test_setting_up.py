"""A long set-up says what it is doing, and a short one says nothing."""

import threading

from case.support import COMM
from dgtime.cli import progress
from dgtime.meshes import load, memory

BOX = {"lower": [0], "upper": [1], "cells": [1000], "shape": "interval", "degree": 1}


def test_a_short_set_up_is_silent(capsys):
    with progress.setting_up():
        load.load_domain(BOX, None, COMM)
    assert capsys.readouterr().out == ""


def test_a_long_set_up_names_its_size_and_its_stage(monkeypatch):
    lines, staged = [], threading.Event()

    def say(line):
        lines.append(line)
        if "building the mesh" in line:
            staged.set()

    monkeypatch.setattr(progress, "say", say)
    monkeypatch.setattr(progress, "QUIET_SECONDS", 0.01)
    monkeypatch.setattr(memory, "SURELY_FITS", 0)
    monkeypatch.setattr(memory, "SLOW_TO_BUILD", 1000)
    monkeypatch.setattr(load, "make_domain", lambda *_: staged.wait(60))
    with progress.setting_up():
        load.load_domain(BOX, None, COMM)
    assert "Setting up 1,000 cells" in lines
    assert staged.is_set()
