"""The paper's theory as tools."""

from edp_gym.certificates.certificate import Certificate
from edp_gym.certificates.start_certificate import StartCertificate
from edp_gym.evaluation.comparison import Comparison
from edp_gym.theory.budgets import (
    SampleBudget,
    async_evi_budget,
    epi_budget,
    evi_budget,
    minimax_budget,
    newsvendor_budget,
)
from edp_gym.theory.chain import DominatingChain
from edp_gym.theory.fixed_points import (
    plot_error_tail,
    strong_fixed_point_probability,
    weak_fixed_point_probability,
)
from edp_gym.theory.printed import printed_epi_budget, printed_evi_budget

__all__ = [
    "Certificate",
    "Comparison",
    "DominatingChain",
    "SampleBudget",
    "StartCertificate",
    "async_evi_budget",
    "epi_budget",
    "evi_budget",
    "minimax_budget",
    "newsvendor_budget",
    "plot_error_tail",
    "printed_epi_budget",
    "printed_evi_budget",
    "strong_fixed_point_probability",
    "weak_fixed_point_probability",
]
