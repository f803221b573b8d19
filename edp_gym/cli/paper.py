from typing import Annotated

from typer import Option

from edp_gym.cli import options


def paper(
    instances: Annotated[int, Option(help="How many random MDPs.")] = 20,
    gamma: options.Discount = 0.9,
    out: options.Out = None,
    json: options.Json = False,
) -> None:
    """Run the paper's experiment, and test its claims."""
    from edp_gym import validation
    from edp_gym.cli import output
    from edp_gym.experiments import study
    from edp_gym.experiments.reports import paper
    from edp_gym.experiments.reports.curves import draw_curves
    from edp_gym.experiments.results import write_results
    from edp_gym.files import writing
    from edp_gym.progress import bars

    instances = validation.at_most("--instances", instances, 10_000, minimum=2)
    gamma = validation.discount(gamma)
    if out:
        study.require_empty(out)
    curves: paper.Curves = {label: [] for label in paper.AGENTS}
    with bars() as display:
        task = display.add_task("instances", total=instances, note="")
        for instance in range(instances):
            for label, curve in paper.run_instance(instance, gamma):
                curves[label].append(curve)
            display.advance(task)

    out = out or study.new_folder("paper")
    write_results(
        out, [(paper.ENV, name, *run) for name in curves for run in enumerate(curves[name])]
    )
    figure = draw_curves(curves, "value_error", ("iteration", "samples", "seconds"))
    figure.axes[0].set_ylim(1e-3, 1.2)
    writing.save_figure(figure, out / "paper.png")

    errors, claims = paper.errors_at_checkpoints(curves), paper.verdicts(curves)
    if json:
        output.print_json({"folder": out, "value_error": errors, "claims": claims})
        return
    shown = [{k: v if k == "agent" else f"{v:.2%}" for k, v in row.items()} for row in errors]
    output.print_table(shown, list(shown[0]), "Relative value error: interquartile means")
    output.print_table(claims, list(claims[0]), "The paper's claims, at 95% confidence")
    print(f"The figure is {out / 'paper.png'}, and every point is in {out / 'results.csv'}")
