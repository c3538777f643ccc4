import numpy as np

from benchmarks.audit import findings_of


def gaussian(n=4000, d=16, seed=0):
    return np.random.default_rng(seed).standard_normal((n, d))


def kinds(findings):
    return [finding.kind for finding in findings]


def only(kind, data, **keywords):
    """One cause must read as one finding."""
    findings = findings_of(data, **keywords)
    assert kinds(findings) == [kind], findings
    return findings[0]
