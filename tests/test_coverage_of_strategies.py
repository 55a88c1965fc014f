"""Every exported strategy has a check of its numbers among the tests that are not slow."""

import inspect
import subprocess
import sys

from tests import interface
from tests.test_package import ROOT

NO_STRATEGY = ("Data", "Panel", "Model", "FeynmanKac", "Process", "Save", "Covariates")
CONSTRAINTS = ("Interval", "Positive", "PositiveDefinite", "Simplex")

FILTERS = "filters/test_strategies.py::test_right_in_float32_whole_and_row_by_row[{}]".format
DOUBLE = "filters/test_strategies.py::test_right_in_float64[{}]".format
SCORES = "gradients/test_scores.py::test_{}".format
RELAXED = "gradients/test_relaxations.py::test_{}".format
MARGINALS = "smoothers/test_marginals.py::test_rts_with_missing_rows[{}]".format
SUMS = "smoothers/test_sums.py::test_running_sums_of_a_pytree[{}]".format
KERNELS = (
    "mcmc/test_invariance.py::test_a_kernel_leaves_its_target_invariant_and_a_broken_one_does_not[{}]"
).format
GUIDED = (
    "proposals/test_guided.py::test_on_a_linear_model_it_is_optimal_from_the_first_step[{}]".format
)
SCHEMES = "resamplers/test_schemes.py::test_each_scheme_has_its_own_joint_law[{}".format
NILE = "estimators/test_offline.py::test_nile[{}]".format
ONLINE = "estimators/test_online.py::test_the_truth_from_a_poor_start[start0-{}]".format
BIASED = "samplers/test_online.py::test_the_biased_forms_come_near_it_on_a_short_series[{}]".format
TRIGGERS = "test_triggers.py::test_each_fires_at_its_own_measure[{}".format

CHECKS = {
    "BlockFilter": "filters/test_block.py::test_independent_units_have_kalmans_value_and_score[1]",
    "LaplaceFilter": "filters/test_laplace.py::test_a_linear_model_is_exact",
    "ControlledFilter": DOUBLE("controlled"),
    "CubatureKalmanFilter": FILTERS("cubature kalman"),
    "EnsembleKalmanFilter": FILTERS("ensemble"),
    "ExtendedKalmanFilter": FILTERS("extended kalman"),
    "FiniteStateFilter": FILTERS("finite"),
    "GaussianSumFilter": FILTERS("gaussian sum"),
    "KalmanFilter": FILTERS("kalman"),
    "ParticleFilter": FILTERS("bootstrap"),
    "QuasiParticleFilter": FILTERS("quasi"),
    "RaoBlackwellizedFilter": FILTERS("rao-blackwellized"),
    "SkeletonFilter": "dynamics/test_skeletons.py::test_the_skeleton_follows_the_expected_flows",
    "TemperedFilter": DOUBLE("tempered"),
    "TwoStageFilter": FILTERS("two-stage"),
    "UnscentedKalmanFilter": FILTERS("unscented kalman"),
    "dynamics.EulerMaruyama": "dynamics/test_diffusions.py::test_a_reverting_process_converges",
    "dynamics.EulerMultinomial": "dynamics/test_counts.py::test_competing_exits_are_multinomial",
    "dynamics.Gillespie": "dynamics/test_counts.py::test_gillespie_matches_the_matrix_exponential",
    "dynamics.ODE": "dynamics/test_skeletons.py::test_an_ode_agrees_with_scipy",
    "dynamics.SubSteps": "dynamics/test_time.py::test_a_pulse_comes_once_a_year",
    "estimators.DirectSearch": NILE("DirectSearch"),
    "estimators.EM": NILE("EM"),
    "estimators.GradientAscent": NILE("GradientAscent"),
    "estimators.IteratedFiltering": NILE("IteratedFiltering"),
    "estimators.OnlineEM": ONLINE("OnlineEM"),
    "estimators.RecursiveML": ONLINE("RecursiveML"),
    "gradients.Backward": SCORES("kalman_score_with_missing_rows[0.5-Backward]"),
    "gradients.Continuous": RELAXED("continuous_resampling_inverts_the_interpolated_distribution"),
    "gradients.Custom": "gradients/test_own_resampling.py::test_a_resampling_that_keeps",
    "gradients.MOP": SCORES("kalman_score_with_missing_rows[0.5-MOP]"),
    "gradients.Marginal": SCORES("the_other_estimators_with_missing_rows[Marginal()-None]"),
    "gradients.OptimalTransport": RELAXED("a_sharp_transport_plan_is_the_linear_programme"),
    "gradients.Path": SCORES("the_other_estimators_with_missing_rows[Path()-None]"),
    "gradients.Soft": RELAXED("soft_resampling_to_even_weights_gives_the_score"),
    "lookaheads.Custom": DOUBLE("poor look-ahead"),
    "lookaheads.MultiStep": DOUBLE("multi-step"),
    "lookaheads.OptimalAllocation": "lookaheads/test_auxiliary.py::test_optimal_allocation_in",
    "lookaheads.PredictedMean": FILTERS("two-stage"),
    "lookaheads.Predictive": FILTERS("fully adapted"),
    "mcmc.BlackJAX": KERNELS("nuts"),
    "mcmc.Gibbs": KERNELS("gibbs"),
    "mcmc.Independent": KERNELS("independent"),
    "mcmc.MALA": "mcmc/test_chains.py::test_the_warm_up_finds_any_scale_and_a_far_target[mala]",
    "mcmc.PCN": KERNELS("pcn"),
    "mcmc.PseudoMarginal": "mcmc/test_invariance.py::test_a_pseudo_marginal_step_is_exact",
    "mcmc.RandomWalk": KERNELS("random walk"),
    "mcmc.Window": FILTERS("resample-move"),
    "proposals.Bootstrap": FILTERS("bootstrap"),
    "proposals.Custom": DOUBLE("custom proposal, by entropy"),
    "proposals.Extended": DOUBLE("extended, by variation"),
    "proposals.Laplace": GUIDED("Laplace(df=None)"),
    "proposals.Unscented": GUIDED("Unscented()"),
    "resamplers.Custom": "gradients/test_own_resampling.py::test_a_custom_resampler_leaves",
    "resamplers.Multinomial": SCHEMES("Multinomial"),
    "resamplers.Residual": SCHEMES("Residual"),
    "resamplers.SSP": "resamplers/test_schemes.py::test_ssp_has_the_pairs",
    "resamplers.Stratified": SCHEMES("Stratified"),
    "resamplers.Systematic": SCHEMES("Systematic"),
    "samplers.LiuWest": BIASED("Liu-West"),
    "samplers.PMMH": "samplers/test_pmmh.py::test_a_correlated_chain_has_the_exact_posterior",
    "samplers.ParticleGibbs": "samplers/test_gibbs.py::test_paths_of_a_two_state_chain_match",
    "samplers.ParticleLearning": "samplers/test_online.py::test_the_consistent_forms_match",
    "samplers.PracticalFilter": BIASED("practical"),
    "samplers.SMC2": "samplers/test_smc2.py::test_the_posterior_and_the_evidence",
    "smoothers.BackwardSampling": MARGINALS("metropolis"),
    "smoothers.FFBSm": SUMS("FFBSm()"),
    "smoothers.FixedLag": MARGINALS("fixed lag"),
    "smoothers.Genealogy": MARGINALS("genealogy"),
    "smoothers.PaRIS": SUMS("PaRIS(num_draws=2)"),
    "smoothers.TwoFilter": MARGINALS("two-filter"),
    "triggers.CoefficientOfVariation": TRIGGERS("CoefficientOfVariation"),
    "triggers.ESS": TRIGGERS("ESS"),
    "triggers.Entropy": TRIGGERS("Entropy"),
}


def test_every_exported_strategy_names_its_check():
    strategies = {
        name.removeprefix("motes.")
        for name, value in interface.exported()
        if inspect.isclass(value)
        and not issubclass(value, BaseException)
        and not name.startswith(("motes.distributions.", "motes.models.", "motes.extend."))
        and value.__name__ not in NO_STRATEGY + CONSTRAINTS
    }
    assert strategies == CHECKS.keys()


def test_each_of_those_checks_is_run_by_make_test():
    files = sorted({f"tests/{check.partition('::')[0]}" for check in CHECKS.values()})
    command = [sys.executable, "-m", "pytest", "--collect-only", "-q", "-m", "not slow", *files]
    listed = subprocess.run(command, cwd=ROOT, capture_output=True, text=True, check=True).stdout
    assert {name: check for name, check in CHECKS.items() if f"tests/{check}" not in listed} == {}
