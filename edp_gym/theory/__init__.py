"""The paper's theory as tools."""

from edp_gym.evaluation.certificates.certificate import Certificate, StartCertificate
from edp_gym.evaluation.estimates import Comparison
from edp_gym.theory.budgets import (
    SampleBudget,
    async_evi_budget,
    epi_budget,
    evi_budget,
    minimax_budget,
    newsvendor_budget,
)
from edp_gym.theory.chain import (
    DominatingChain,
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
