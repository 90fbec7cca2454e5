import os
import subprocess
import sys
import textwrap

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from tqpipe.cache.fingerprint import fingerprint
from tqpipe.recipe.references import Loader

HEAD = """
import collections, dataclasses, enum, functools, logging, threading, types
from pathlib import Path
import numpy as np, pandas as pd, xarray as xr
from scipy import interpolate, sparse, stats
"""


def digest(value):
    return fingerprint({"value": value}).digest


def load(folder, source, helper=""):
    (folder / "pkg").mkdir(parents=True, exist_ok=True)
    for name in ("helper.py", "pkg/inner.py"):
        (folder / name).write_text(textwrap.dedent(helper))
    (folder / "model.py").write_text(HEAD + textwrap.dedent(source))
    for name in ("helper", "pkg", "pkg.inner"):
        sys.modules.pop(name, None)
    return Loader(folder).load("model.py:f")


@pytest.fixture(autouse=True)
def no_bytecode(monkeypatch):
    monkeypatch.setattr(sys, "dont_write_bytecode", True)


# In each, `$` is 1 and then 2.
CODE = {
    "literal": "def f(x): return $ * x",
    "nested function": "def f(x): return sum($ * each for each in x)",
    "keyword name": "def f(x): return dict(a$=x)",
    "constant": "C = $\ndef f(x): return C * x",
    "constant in a nested lambda": "C = $\ndef f(x): return (lambda: C)()",
    "default": "def f(x, c=$): return c",
    "keyword default": "def f(x, *, c=$): return c",
    "closure": "def make(c): return lambda x: c * x\nf = make($)",
    "partial": "f = functools.partial(np.multiply, $)",
    "partial keyword": "f = functools.partial(lambda x, c: c, c=$)",
    "function attribute": "def f(x): return f.c\nf.c = $",
    "mutual recursion": "def g(x): return f(x) + $\ndef f(x): return g(x)",
    "base class": "class A:\n def g(self): return $\nclass B(A):\n def h(self): return self.g()\nf = B().h",
    "class attribute": "class A:\n c = $\n def g(self, x): return self.c\nf = A().g",
    "property": "class A:\n c = property(lambda self: $)\nf = A()",
    "cached property": "class A:\n @functools.cached_property\n def c(self): return $\nf = A()",
    "static method": "class A:\n @staticmethod\n def g(): return $\nf = A()",
    "class method": "class A:\n @classmethod\n def g(cls): return $\nf = A.g",
    "slots": "class A:\n __slots__ = ('__c',)\n def __init__(self): self.__c = $\nf = A()",
    "hidden from pickle": "class A(dict):\n def __getstate__(self): return {}\nf = A()\nf.c = $",
    "dataclass": "@dataclasses.dataclass(frozen=True)\nclass A:\n c: int\nf = A($)",
    "enum": "class A(enum.Enum):\n C = $\ndef f(x): return A.C.value",
    "decorated": "def d(g): return functools.wraps(g)(lambda x: $ * g(x))\n@d\ndef f(x): return x",
    "wraps a library function": "f = functools.wraps(stats.gmean)(lambda x: $)",
    "library decorator": "@np.errstate(all='ignore')\ndef f(x): return $",
    "lru_cache": "@functools.lru_cache\ndef f(x): return $",
    "vectorize": "f = np.vectorize(lambda x: $)",
    "numba": "import numba\nC = $\n@numba.njit\ndef f(x): return C * x",
    "bound builtin": "f = np.array([$]).dot",
    "own distribution": "class D(stats.rv_continuous):\n def _pdf(self, x): return $\nf = D()()",
    "counter that is read": "n = $\ndef f(x):\n global n\n n += 1\n return n",
    "counter read elsewhere": "n = [$]\ndef g(): return n[0]\ndef f(x):\n n[0] += 1\n return g()",
    "added to something": "C = $\ndef f(x):\n x += C\n return x",
    "index of a counter": "n, C = [0] * 3, $\ndef f(x): n[C] += 1",
    "attribute that is read": "class A:\n def g(self):\n  self.n += 1\n  return self.n\nf = A()\nf.n = $",
    "read by name": "class A:\n def g(s, k):\n  s.n += 1\n  return getattr(s, k)\nf = A()\nf.n = $",
    "path": "P = Path(__file__).parent / 'data$.csv'\ndef f(x): return P",
}
DATA = [
    "np.array([$], dtype='f4')",
    "np.zeros(4).reshape($, -1)",
    "np.zeros(2, dtype={1: 'i8', 2: 'f8'}[$])",
    "np.where(np.arange(10**5) == 54321, $, 0)",
    "np.array([[$], 'a'], dtype=object)",
    "np.array([($, 2.0)], dtype=np.dtype('i1,f8', align=True))",
    "np.array([$], dtype='datetime64[D]')",
    "np.array(['$'], dtype='T')",
    "np.array([1], dtype=np.longdouble) + $ * np.finfo(np.longdouble).eps",
    "np.ma.array([1, 2], mask=np.array([1, 2]) == $)",
    "np.float32($)",
    "np.array($j)",
    "[1, 1.0][$ - 1]",
    "[[1.0, 2.0], (1.0, 2.0)][$ - 1]",
    "[10**5000 + $] * 101",
    "[{'a': 0.5, 'b': 'c'}] * 200 + [{'a': $}]",
    "[(0.5,)] * 200 + [(np.where(np.arange(2000) == 999, $, 0),)]",
    "b'$'",
    "bytearray(b'$')",
    "{'a', ('b', $)}",
    "collections.deque([$])",
    "collections.OrderedDict(a=$)",
    "collections.defaultdict(lambda: $)",
    "collections.namedtuple('N', 'a')($)",
    "types.SimpleNamespace(a={'b': [($,)]})",
    "functools.reduce(lambda inner, _: [inner], range(5000), $)",
    "(lambda a: a.append(a) or a)([$])",
    "pd.DataFrame({'a': [0.5], 'b': ['$']})",
    "pd.Series([0.5], index=[$], dtype='category')",
    "xr.Dataset({'a': ('t', [0.0])}, {'t': [$]})",
    "sparse.csr_array([[0, $]])",
    "stats.norm(0, $)",
    "[stats.norm, stats.cauchy][$ - 1](0, 1)",
    "stats.multivariate_normal([0, $])",
    "stats.gaussian_kde([0, $, 5])",
    "stats.rv_histogram(([1, $], [0, 1, 2]))",
    "interpolate.CubicSpline([0, 1, 2], [0, $, 0])",
    "interpolate.interp1d([0, 1], [0, $])",
    "np.random.default_rng($)",
    "[np.sin, np.cos][$ - 1]",
]
CASES = CODE | {data: f"D = {data}\ndef f(x): return D" for data in DATA}


@pytest.mark.parametrize("source", CASES.values(), ids=list(CASES))
def test_an_edit_counts_but_comments_and_a_move_do_not(tmp_path, source):
    first = fingerprint({"f": load(tmp_path / "a", source.replace("$", "1"))})
    commented = "# Note.\n\n" + source.replace("$", "1").replace("\n", "  # Note.\n\n")
    assert not first.blind_spots
    assert fingerprint({"f": load(tmp_path / "b" / "c", commented)}).digest == first.digest
    assert fingerprint({"f": load(tmp_path / "a", source.replace("$", "2"))}).digest != first.digest


@pytest.mark.parametrize(
    "source",
    [
        "from helper import g\ndef f(x): return g(x)",
        "import helper\ndef f(x): return helper.g(x)",
        "import helper\ndef f(x): return getattr(helper, x)",
        "import pkg.inner\ndef f(x): return pkg.inner.g(x)",
        "def f(x):\n import helper\n return helper.g(x)",
        "def f(x):\n from pkg.inner import g\n return g(x)",
        "def f(x):\n from pkg import inner\n return inner.g(x)",
        "def f(x):\n import pkg.inner as inner\n return inner.g(x)",
    ],
)
def test_helpers_in_other_modules_are_followed(tmp_path, source):
    helper = "C = {}\ndef g(x): return C {} x"
    versions = [
        helper.format(1, "*"),
        "# Note.\n" + helper.format(1, "*"),
        helper.format(2, "*"),
        helper.format(1, "+"),
    ]
    first, commented, *edited = (digest(load(tmp_path, source, version)) for version in versions)
    assert first == commented
    assert first not in edited


@pytest.mark.parametrize(
    "source",
    [
        "n = 0\ndef f(x):\n global n\n n += 1\n return x",
        "n = {'calls': 0}\ndef f(x):\n n['calls'] += len([x])\n return x",
        "seen = []\ndef f(x):\n seen.append(x)\n return x",
        "def make(n=0):\n def f(x):\n  nonlocal n\n  n += 1\n return f\nf = make()",
        "def f(x): f.n += 1\nf.n = 0",
        "class A:\n def __init__(self): self.n = 0\n def __call__(self, x): self.n += 1\nf = A()",
        "class A:\n n = 0\n def __call__(self, x): A.n += 1\nf = A()",
        "state = types.SimpleNamespace(n=0)\ndef f(x): state.n += 1",
        "@functools.cache\ndef f(x): return x",
        "f = np.vectorize(lambda x: x)",
        "D = stats.gamma(2)\ndef f(x): return D.pdf(x), D.ppf(0.1), stats.norm.pdf(x), np.random.rand()",
        "lock, log = threading.Lock(), logging.getLogger('m')\ndef f(x):\n with lock: log.debug(x)",
    ],
)
def test_being_called_changes_nothing(tmp_path, source):
    function = load(tmp_path, source)
    before, state = fingerprint({"f": function}), np.random.get_state()  # noqa: NPY002
    function(1.0)
    assert fingerprint({"f": function}) == before
    assert not before.blind_spots
    np.random.set_state(state)  # noqa: NPY002


def test_docstrings_and_unused_names_do_not_count(tmp_path):
    plain = "class A:\n def g(self): return 1\ndef f(x): return A().g()"
    wordy = "B = 1\nclass A:\n 'Text.'\n def g(self):\n  'Text.'\n  return 1\ndef f(x): return A().g()"
    assert digest(load(tmp_path, plain)) == digest(load(tmp_path, wordy))


@pytest.mark.parametrize(
    ("source", "named"),
    [
        ("G = (n for n in [1])\ndef f(x): return G", "generator in G"),
        ("import os\ndef f(x): return os.environ['A']", "os.environ"),
        ("import os\ndef f(x): return os.getenv('A')", "getenv()"),
        ("def f(x): return eval('C')", "eval()"),
        ("U = np.frompyfunc(abs, 1, 1)\ndef f(x): return U(x)", "ufunc in U"),
    ],
)
def test_what_cannot_be_seen_is_named(tmp_path, source, named):
    assert named in " ".join(fingerprint({"f": load(tmp_path, source)}).blind_spots)


def test_fresh_processes_agree_whatever_the_hash_seed(tmp_path):
    sources = [each.replace("$", "1") for name, each in CASES.items() if name != "numba"]
    sources.append("S = {'a', 'b', frozenset('cde'), len}\ndef f(x): return x in {'p', 'q', 'r'}, S")
    script = tmp_path / "script.py"
    show = "\nprint(fingerprint({'f': f}).digest)\n"
    script.write_text(f"{HEAD}from tqpipe.cache.fingerprint import fingerprint\n{show.join(sources)}{show}")
    one, other = (
        subprocess.check_output([sys.executable, script], env=os.environ | {"PYTHONHASHSEED": seed}).split()
        for seed in "12"
    )
    assert len(one) == len(sources)
    assert one == other


NESTED = st.recursive(
    st.none() | st.booleans() | st.integers(0, 2) | st.floats(allow_nan=False) | st.text("a/;'", max_size=2),
    lambda inner: (
        st.lists(inner, max_size=3) | st.tuples(inner) | st.dictionaries(st.text("ab", max_size=1), inner)
    ),
    max_leaves=5,
)


@given(NESTED, NESTED)
def test_digests_are_equal_just_when_the_data_are(one, other):
    assert (digest(one) == digest(other)) == (repr(one) == repr(other))
