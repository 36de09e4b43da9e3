"""What a function's fingerprint sees, and what it must not take for a change."""

import json
import linecache
import os
import subprocess
import sys
import textwrap
import time
import types

import numpy as np
import pandas as pd
import pytest

from seqdesign.execution.fingerprint import changes, of_function
from seqdesign.execution.identity.watch import Watch

IMPORTS = """\
import abc, argparse, collections, contextlib, copy, dataclasses, enum, functools, heapq, itertools, logging, os
import random, sys, tempfile, threading, types, typing
from pathlib import Path
import numpy as np, pandas as pd
"""

# In each source, "$" stands for a number on which the simulator's result depends. A bar separates its lines.
EDITS = {
    "a base class": "class A:| def f(s): return $|class B(A):| def __call__(s, k): return s.f() * k|model = B()",
    "super": "class A:| def f(s, k): return $ * k|class B(A):| def f(s, k): return super().f(k)|model = B().f",
    "a property": "class A:| @property| def g(s): return $| def f(s, k): return s.g * k|model = A().f",
    "a cached property": "class A:| @functools.cached_property| def g(s): return $|"
    " def f(s, k): return s.g|model = A().f",
    "a static method": "class A:| @staticmethod| def g(): return $|def model(k): return A.g() * k",
    "a class method": "class A:| g = $| @classmethod| def f(cls, k): return cls.g * k|model = A.f",
    "an operator": "class A:| def __mul__(s, k): return $ * k|def model(k): return A() * k",
    "a constructor": "class A:| def __init__(s, g=$): s.g = g|def model(k): return A().g * k",
    "a nested class": "class A:| class B:|  g = $|def model(k): return A.B.g * k",
    "an attribute": "class A:| def __call__(s, k): return s.g * k|model = A()|model.g = $",
    "an override": "class A:| g = 2| def __call__(s, k): return s.g * k|model = A()|if $ == 3: model.g = 3",
    "a slot": "class A:| __slots__ = ('g',)| def __call__(s, k): return s.g * k|model = A()|model.g = $",
    "a setter": "class A:| def set(s, g): s.g = g| def f(s, k): return s.g * k|a = A()|a.set($)|model = a.f",
    "a property's setter": "class A:| g = property(lambda s: s._g)| @g.setter| def g(s, g): s._g = g|"
    " def f(s, k): return s.g * k|a = A()|a.g = $|model = a.f",
    "a prototype": "class A:| def step(s, k): s.u *= k|a = A()|a.u = $|def model(k): copy.copy(a).step(k)",
    "a copied array": "U = np.full(3, $)|def model(k):| u = U| u = u.copy()| u[0] = k| return u",
    "a dataclass": "@dataclasses.dataclass(frozen=True)|class A:| g: float|a = A($)|def model(k): return [a][0].g",
    "a field's factory": "@dataclasses.dataclass|class A:| g: list = dataclasses.field(default_factory=lambda: [$])|"
    "def model(k): return A().g[0] * k",
    "a named tuple": "class A(typing.NamedTuple):| g: float = $|def model(k): return A().g * k",
    "a pydantic model": "import pydantic|class A(pydantic.BaseModel): g: int = $|def model(k): return A().g * k",
    "an ini file": "import configparser|C = configparser.ConfigParser({'g': '$'})|def model(k): return C.defaults()",
    "an enum": "class A(enum.Enum):| G = $|def model(k): return A.G.value * k",
    "an abstract class": "class A(abc.ABC):| def f(s, k): return $ * k|model = A().f",
    "a partial": "def f(k, g): return g['a'][0] * k|model = functools.partial(f, g={'a': [$]})",
    "a partial's function": "def f(g, k): return $ * k|h = functools.partial(f, 1)|def model(k): return h(k)",
    "lru_cache": "@functools.lru_cache(9)|def f(k): return $ * k|def model(k): return f(k)",
    "a cached simulator": "@functools.cache|def model(k): return $ * k",
    "vectorize": "f = np.vectorize(lambda k: $ * k)|def model(k): return f(k)",
    "frompyfunc": "f = np.frompyfunc(lambda k: $ * k, 1, 1)|def model(k): return f(k)",
    "singledispatch": "@functools.singledispatch|def f(k): return 0|f.register(float, lambda k: $ * k)|"
    "def model(k): return f(k)",
    "a context manager": "@contextlib.contextmanager|def f(): yield $|def model(k):| with f() as g: return g * k",
    "a compiler": "class Jit:| def __init__(s, f): s.py_func = f| def __call__(s, k): return s.py_func(k)|"
    "@Jit|def f(k): return $ * k|def model(k): return f(k)",
    "a decorator's code": "def d(f):| @functools.wraps(f)| def w(k): return $ * f(k)| return w|"
    "@d|def model(k): return k",
    "a decorator's argument": "def d(g): return lambda f: lambda k: g * f(k)|@d($)|def model(k): return k",
    "a function's attribute": "def model(k): return model.g * k|model.g = $",
    "functions in a dict": "F = {'a': lambda k: $ * k}|def model(k): return sum(f(k) for f in F.values())",
    "functions in a long list": "F = [abs] * 99 + [lambda k: $ * k]|def model(k): return F[-1](k)",
    "a function by name": "def f_a(k): return $ * k|def model(k): return globals()['f_' + 'a'](k)",
    "a choice of function": "def a(k): return k|def b(k): return -k|f = a if $ == 2 else b|"
    "def model(k): return a(k) + b(k) + f(k)",
    "a choice of object": "class A: pass|a, b = A(), A()|a.g, b.g = 1, 2|c = a if $ == 2 else b|"
    "def model(k): return [a, b, c][2].g",
    "an installed function": "f = np.sin if $ == 2 else np.cos|def model(k): return f(k)",
    "a function for a number": "f = 1 if $ == 2 else lambda: 1|def model(k): return f",
    "a nested dict": "D = {'a': {1.5: [0, ($,)]}}|def model(k): return D['a'][1.5]",
    "a new key": "D = {'a': 1} if $ == 2 else {'a': 1, 'b': 1}|def model(k): return sum(D.values())",
    "a dict that is also written": "D = {'g': $, 'n': 0}|def model(k):| D['n'] += 1| D.update(k=k)| return len(D)",
    "a long dict": "D = {str(i): i for i in range(50_000)}|D['777'] = $|def model(k): return D.get(k)",
    "a long list": "L = [0.5] * 300_000|L[123_457] = $|def model(k): return sum(L)",
    "many objects": "class A: pass|L = [A() for _ in range(2000)]|L[1777].g = $|def model(k): return len(L)",
    "a set": "S = {'a', 'b', $}|def model(k): return k in S",
    "one number of an array": "U = np.zeros(10**6)|U[654_321] = $|def model(k): return U.sum()",
    "an array's shape": "U = np.zeros(6).reshape($, -1)|def model(k): return U[0]",
    "a mask": "U = np.ma.masked_equal([2, 3], $)|def model(k): return U.sum()",
    "a table": "T = pd.DataFrame({'a': ['x', 'y'], 'b': [1, $]})|def model(k): return T.b.sum()",
    "a table that is also written": "T = pd.DataFrame({'b': [1, $]})|def model(k): T['y'] = k * T.b",
    "an index": "T = pd.Series([1, 2], pd.to_datetime(['2020-01-01', '2020-01-0$']))|def model(k): return T",
    "a default": "def model(k, *, g=[$]): return g[0] * k",
    "a closure": "def make(g): return lambda k: g[0] * k|model = make(np.array([$]))",
    "a namespace": "N = types.SimpleNamespace(g=$)|def model(k): return vars(N)['g'] * k",
    "a spline": "from scipy.interpolate import UnivariateSpline as S|f = S([0, 1], [0, $], k=1)|model = lambda k: f(k)",
    "a sparse matrix": "from scipy import sparse|M = sparse.eye(3).tocsr() * $|def model(k): return M * k",
    "a path": "P = Path('/data/mesh-$.txt')|def model(k): return P",
}

# Each changes its own state when it is called. The first group does so in plain sight.
VISIBLE_STATE = {
    "a counter": "n = 0|def model(k):| global n| n += 1",
    "a nonlocal": "def make():| n = 0| def f(k):|  nonlocal n|  n += 1| return f|model = make()",
    "a list": "L, N = [], [0]|def model(k):| L.append({'k': k})| N[0] += 1",
    "a cache": "C = {}|def model(k): return C.setdefault(k, k)",
    "a default as a cache": "def model(k, c={}): c[f'{k}'] = k",
    "a buffer": "U = np.empty(3)|def model(k): U[:] = k",
    "attributes": "class A:| n = 0| def __init__(s): s.log, s.u = [], None| def f(s, k):|  s.n += 1|  s.g(k)|"
    " def g(s, k):|  log = s.log|  log.append(k)|  s.u = s.new = np.full(2, k)|model = A().f",
    "a class's counter": "class A:| n = 0| def __init__(s): A.n += 1|def model(k): A()",
    "an inner object": "class S:| def solve(s, k): s.u = k|class A:| def __call__(s, k): s.s.solve(k)|"
    "model = A()|model.s = S()",
    "a decorator": "def d(f):| def w(*a):|  w.n += 1|  return f(*a)| w.n = 0| return w|"
    "class A:| @d| def f(s, k): s.u = k|model = A().f",
    "built-in caches": "class A:| @functools.cached_property| def g(s): return 1|a = A()|"
    "f = functools.cache(np.vectorize(lambda k: k))|def model(k): return f(k) * a.g",
    "generators": "R = [np.random.default_rng(), np.random.RandomState(), random.Random(), itertools.count()]|"
    "def model(k): return R[0].random() + R[1].rand() + R[2].random() + next(R[3])",
    "a log file": "D = Path(tempfile.gettempdir(), 'tmp' + os.urandom(4).hex())|F = open(os.devnull, 'w')|F.close()|"
    "G, K = logging.getLogger('a'), threading.Lock()|def model(k): G.debug(str([D, F, K, sys.stderr]))",
    "hashes": "W = set('abcdefgh')|D, O = {w: 1 for w in W}, object()|class A: pass|S = {A(), A, len}|"
    "def model(k): return k in {'x', 'y', 'z'} and [W, D, O, S]",
}
HIDDEN_STATE = {
    "an argument": "def note(log, k): log.append({'k': k})|L = []|def model(k): note(L, k)",
    "a partial's list": "def f(k, log): log.append(k)|model = functools.partial(f, log=[])",
    "a heap": "H = []|def model(k): heapq.heappush(H, k)",
    "an output array": "U = np.zeros(2)|def model(k): np.add(U, k, out=U)",
    "a loop": "class A: u = 0|L = [A(), A()]|def model(k):| for a in L: a.u += k",
    "setattr": "class A:| def __call__(s, k): setattr(s, 'u', k)|model = A()",
    "a defaultdict": "D = collections.defaultdict(int)|def model(k): return D[k]",
}


def text_of(source, number=2):
    return IMPORTS + source.replace("$", str(number)).replace("|", "\n") + "\n"


def load(text, file=None):
    """The `model` that the text defines. Without a file it has no source, as at a prompt."""
    module = types.ModuleType("users_script")
    if file is not None:
        module.__file__ = str(file)
        file.write_text(text)
        linecache.clearcache()
    sys.modules[module.__name__] = module
    try:
        exec(compile(text, str(file or "<stdin>"), "exec"), vars(module))
    finally:
        del sys.modules[module.__name__]
    return module.model


@pytest.fixture(params=["file", "prompt"])
def file(request, tmp_path):
    return tmp_path / "script.py" if request.param == "file" else None


@pytest.mark.parametrize("source", EDITS.values(), ids=EDITS)
def test_an_edit_is_seen_and_loading_again_is_not(source, file):
    first, again, edited = (of_function(load(text_of(source, number), file)) for number in (2, 2, 3))
    assert changes(first, again) == []
    assert changes(first, edited) != []


@pytest.mark.parametrize("source", VISIBLE_STATE.values(), ids=VISIBLE_STATE)
def test_state_that_the_code_assigns_is_no_change(source, file):
    model = load(text_of(source), file)
    before = of_function(model)
    for k in range(30):
        model(k / 2)
    assert changes(before, of_function(model)) == []


@pytest.mark.parametrize("source", HIDDEN_STATE.values(), ids=HIDDEN_STATE)
def test_other_state_is_learnt_from_runs_and_hides_no_edit(source):
    def loaded(number):
        model = load(text_of(f"{source}|inner, G = model, [$]|def model(k): return inner(k), G", number))
        model(number * np.random.default_rng().random())
        return model

    model, adopted = loaded(2), []
    watch = Watch(lambda: of_function(model), None, adopted.append)
    for k in 1.0, 2.0:
        model(k)
        watch.run_ended()
    watch.close()
    model(3.0)
    assert changes(adopted[0], of_function(model)) != []
    assert changes(adopted[-1], of_function(model)) == changes(adopted[-1], of_function(loaded(2))) == []
    assert changes(adopted[-1], of_function(loaded(3))) == ['the contents of "G"']


def test_another_process_in_another_folder_takes_the_same_fingerprints(tmp_path):
    sources = [*EDITS.values(), *VISIBLE_STATE.values(), "H = Path(__file__).parent|def model(k, d=[H / 'a']): H"]
    code = (
        "import json, pathlib, runpy, sys; tests = runpy.run_path(sys.argv[1]); file = pathlib.Path(sys.argv[2])\n"
        "print(json.dumps([tests['of_function'](tests['load'](text, file)) for text in json.load(sys.stdin)]))"
    )
    texts = [text_of(source) for source in sources]
    (tmp_path / "moved").mkdir()
    there = subprocess.run(
        [sys.executable, "-c", code, __file__, tmp_path / "moved" / "script.py"],
        input=json.dumps(texts),
        env=os.environ | {"PYTHONHASHSEED": "1"},
        capture_output=True,
        text=True,
        check=True,
    )
    here = [of_function(load(text, tmp_path / "script.py")) for text in texts]
    assert [changes(*pair) for pair in zip(here, json.loads(there.stdout), strict=True)] == [[]] * len(texts)


def test_comments_layout_and_the_rest_of_the_script_are_no_change(file):
    plain = """
        SETTINGS = {"scale": 2, "budget": 10}
        options = argparse.Namespace(offset=1, workers=1)
        class Model:
            def rate(self, k):
                if k > 0: return max(k, 1e-3) * SETTINGS["scale"]
        def model(k):
            def inner(): return options.offset
            return Model().rate(k) + inner()
    """
    edited = '''
        """The script."""
        SETTINGS = {"budget": 99, "scale": 2}
        options = argparse.Namespace(offset=1, workers=4)

        def plot(): return SETTINGS

        class Model:
            """The model."""

            def rate(self, k: float) -> float:
                """Its rate."""
                if k > 0:  # as it should be
                    return max(
                        k,
                        0.001,
                    ) * SETTINGS['scale']

        def model(k):
            """The simulator."""
            def inner():
                """The offset."""
                return options.offset
            return (Model().rate(k)
                    + inner())
        BUDGET = 99
    '''
    assert changes(*(of_function(load(IMPORTS + textwrap.dedent(one), file)) for one in (plain, edited))) == []


def test_the_layout_of_an_array_in_memory_is_no_change():
    values = np.arange(12.0).reshape(3, 4)
    forms = [values, values[:, 0]], [np.asfortranarray(values), values[:, 0].copy()]
    assert changes(*(of_function(lambda k, held=held: held) for held in forms)) == []


def test_the_code_that_runs_counts_and_not_a_file_that_was_edited_since(tmp_path):
    source, file = "def model(k): return $ * k", tmp_path / "script.py"
    old = load(text_of(source), file)
    before = of_function(old)
    new = load(text_of(source, 3), file)
    assert changes(before, of_function(old)) == []
    assert changes(of_function(old), of_function(new)) == ["the function"]


@pytest.mark.parametrize(
    "source",
    [
        "import physics.laws|def model(k): return physics.laws.rate(k)",
        "from physics.laws import rate|def model(k): return rate(k)",
        "from physics import constants|def model(k): return getattr(constants, 'scale'.upper()) * k",
        "def model(k):| from physics import laws| return laws.rate(k)",
        "def model(k):| import physics.laws as laws| return laws.rate(k)",
    ],
)
def test_the_users_other_modules_count_and_are_not_imported_for_it(source, tmp_path, monkeypatch):
    def forget():
        for name in [name for name in sys.modules if name.startswith("physics")]:
            del sys.modules[name]

    def loaded(scale, comment=""):
        forget()
        (tmp_path / "physics" / "constants.py").write_text(f"SCALE = {scale}  {comment}\n")
        return load(text_of(source), tmp_path / "script.py")

    (tmp_path / "physics").mkdir()
    (tmp_path / "physics" / "__init__.py").touch()
    (tmp_path / "physics" / "laws.py").write_text(
        "from .constants import SCALE\nLOG = []\ndef rate(k):\n    LOG.append(k)\n    return SCALE * k\n"
    )
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    before = of_function(model := loaded(2))
    assert ("physics" in sys.modules) != source.startswith("def")
    model(1.0)
    after = of_function(model)
    model(2.0)
    assert changes(before, after) == changes(after, of_function(model)) == []
    assert changes(before, of_function(loaded(2, "# why"))) == []
    assert changes(before, of_function(loaded(3))) != []
    forget()


@pytest.mark.parametrize("is_installed", [False, True])
def test_a_package_is_not_followed_if_it_was_installed_wherever_that_is(is_installed, tmp_path):
    (package := tmp_path / "solver").mkdir()
    (tmp_path / ("solver-1.0.dist-info" if is_installed else "solver.egg-info")).mkdir()
    versions = [load(text_of("def model(k): return $ * k", number), package / "__init__.py") for number in (2, 3)]
    assert changes(*map(of_function, versions)) == ["the function"]
    callers = [of_function(lambda k, solve=solve: solve(k)) for solve in versions]
    assert changes(*callers) == ([] if is_installed else ['the function "solve"'])


def test_none_of_the_users_code_is_run():
    calls = []

    def trap(*_):
        calls.append(1)
        raise SystemExit

    names = ["getattribute", "getattr", "repr", "str", "eq", "hash", "len", "iter", "bool", "reduce_ex", "array"]
    traps = {f"__{name}__": trap for name in names} | {"__class__": property(trap), "items": trap}
    bases = object, dict, list, tuple, str, int, float, set
    held = [type("Trap", (base,), traps | {"__module__": __name__})() for base in bases]
    held += [np.zeros(2).view(type("Trap", (np.ndarray,), traps | {"__module__": __name__})), held]
    first, many, generator = held[0], held * 9, (trap() for _ in range(1))

    def model(k, default=first):
        return held, many, first.scale, first["scale"], generator

    assert 'the value "held[8]"' in of_function(model)
    assert calls == []


def test_large_and_deep_objects_take_little_time():
    chain = None
    for _ in range(5000):
        chain = [chain, types.SimpleNamespace(next=chain)]
    held = {
        "arrays": [np.broadcast_to(float(i), (10**5, 10**5)) for i in range(10)],
        "list": [0.5] * 10**7,
        "table": pd.DataFrame(np.zeros((10, 20_000))),
        "chain": chain,
    }
    start = time.process_time()
    before = of_function(lambda k: held)
    assert time.process_time() - start < 5
    held["arrays"][3] = held["arrays"][4]
    assert changes(before, of_function(lambda k: held)) != []


# As the release of journal format 2 stored it, for the source below with the number 2.
STORED = {
    "the function": "source:aee3183e37683ca1",
    'the value "U"': "5f07eef034c5a21f",
    'the function "f"': "source:d7ca2b905e483299",
    'the value "G"': "d4735e3a265e16ee",
    'the defaults of the function "f"': "6b86b273ff34fce1",
    "the defaults of the function": "e3b0c44298fc1c14",
}
STORED_SOURCE = "G, U = $, np.ones(2)|def f(k, a=1): return G * k|def model(k):| U[0] = k| return f(k) * U"


def test_a_fingerprint_of_an_earlier_release_shows_only_real_changes(tmp_path):
    def now(source, number=2):
        model = load(text_of(source, number), tmp_path / "script.py")
        model(5.0)
        return of_function(model)

    assert changes(STORED, now(STORED_SOURCE)) == []
    assert changes(STORED, now(STORED_SOURCE, 3)) == ['the value "G"']
    assert changes(STORED, now(STORED_SOURCE.replace("G * k", "G + k"))) == ['the function "f"']
