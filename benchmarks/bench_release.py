"""Common jobs beside the release, which is taken from git. None may have become slower."""

from benchmarks.harness import measure_release

NOISE = 1.15  # how much two timings of the same work differ on a shared machine
ILLNESS = "lx = with_illness(register_follow_up({n}))"
FITS = """
well = dict(from_state="Well")
fits = [{model}(lx, {formula!r}, {options} **well, to_state=to) for to in ("Ill", "Dead")]
model = lexis.MultiState([*fits, {model}(lx, {formula!r}, {options} from_state="Ill")])
start = dict(age=60, sex="male")
"""
POISSON = FITS.format(model="lexis.poisson", formula="ns(age, df=4) + sex", options="")
COX = FITS.format(model="lexis.cox", formula="sex", options="scale='age',")
ROWS = "rows = lx.data.query('followup == 0 and age < 70').head(2000)"
JOBS = {
    "Cox": (1_000_000, "", "lexis.cox(lx, COVARIATES, scale='age').params"),
    "Poisson, a band for every time": (
        100_000,
        "",
        "lexis.poisson(lx, 'band(followup) + sex', split=dict(followup='all')).params[-1:]",
    ),
    "2,000 Poisson curves": (
        20_000,
        f"fit = lexis.poisson(lx, SMOOTH)\n{ROWS}",
        "fit.survival(rows, [1, 5, 10])['se']",
    ),
    "2,000 Cox curves": (
        20_000,
        f"fit = lexis.cox(lx, COVARIATES, scale='followup')\n{ROWS}",
        "fit.survival(rows, [1, 5, 10])['se']",
    ),
    "Solving Poisson fits": (20_000, POISSON, "model.occupancy(start, np.arange(26))['se']"),
    "Solving Cox fits": (20_000, COX, "model.occupancy(start, [5, 20])['se']"),
    "Simulating 200,000 persons": (
        20_000,
        POISSON,
        "model.simulate(start, n=200_000, horizon=30, seed=1)['lex_dur'].sum()",
    ),
}


def run(report):
    for name, (persons, set_up, work) in JOBS.items():
        n = report.size(persons)
        ours, release = measure_release(f"{ILLNESS.format(n=n)}\n{set_up}", work, rounds=3)
        difference = report.agree(ours.answer, release.answer, within=1e-6)
        job = f"{name}, from {n:,} persons"
        report.at_most(job, ours, "the release", release, target=NOISE, difference=difference)
