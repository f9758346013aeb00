"""`thevopt doctor`."""

from __future__ import annotations

import argparse
from dataclasses import asdict
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from thevopt.cli.session import Session


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.epilog = "The exit code is 1 if something is broken; a missing extra only gets a note."


def execute(arguments: argparse.Namespace, session: Session) -> int:
    from thevopt.cli.diagnosis import diagnose

    findings = diagnose(session.comm)
    for finding in findings:
        session.say(f"{finding.verdict:7}{finding.topic:13}{finding.found}")
        if finding.advice:
            session.say(f"{'':20}-> {finding.advice}")
    healthy = all(finding.verdict != "broken" for finding in findings)
    session.emit({"healthy": healthy, "findings": [asdict(finding) for finding in findings]})
    return 0 if healthy else 1
