"""The image, Compose and Kubernetes files, as far as they can be checked with no engine."""

import json
import re
import shlex
import tomllib
from importlib.resources import files

import jsonschema
import kubernetes_validate
import pytest
from dask.utils import parse_bytes
from distributed.cli import dask_scheduler, dask_worker
from typer.main import get_command

import canopywatch as cw
from canopywatch.cli import app
from canopywatch.cluster.connecting import WORKER_BYTES
from support.deployment import DEPLOY, ROOT, compose_command, load_script, load_yaml

OLDEST_KUBERNETES = "1.31"
(COMPOSE,) = load_yaml("compose.yaml")
CLUSTER, POLICY = load_yaml("kubernetes/cluster.yaml")
(CRON_JOB,) = load_yaml("kubernetes/cronjob.yaml")
JOB = CRON_JOB["spec"]["jobTemplate"]["spec"]
SERVICE = CLUSTER["spec"]["scheduler"]["service"]
PODS = {role: CLUSTER["spec"][role]["spec"] for role in ("scheduler", "worker")}
PODS["runner"] = JOB["template"]["spec"]
CONTAINERS = {role: pod["containers"][0] for role, pod in PODS.items()}
COMMANDS = {
    "compose": {role: compose_command(role) for role in PODS},
    "kubernetes": {role: container["args"] for role, container in CONTAINERS.items()},
}


def parsed(words):
    """The options as the real program reads them. It raises on one that it does not know."""
    program, name, *arguments = words
    programs = {
        "dask": {"scheduler": dask_scheduler.main, "worker": dask_worker.main},
        "canopywatch": get_command(app).commands,
    }
    options = programs[program][name].make_context(name, arguments).params
    assert not options.get("preload_argv")
    return options


def instructions(name):
    lines = (DEPLOY / "Dockerfile").read_text().replace("\\\n", "").splitlines()
    return [shlex.split(line)[1:] for line in lines if line.startswith(f"{name} ")]


def test_the_image_is_built_from_files_that_exist():
    copied = {source for words in instructions("COPY") for source in words[:-1]}
    allowed = re.findall(r"^!(.*)", (DEPLOY / "Dockerfile.dockerignore").read_text(), re.MULTILINE)
    assert copied == set(allowed)
    assert all((ROOT / source).exists() for source in copied)
    build = COMPOSE["services"]["scheduler"]["build"]
    assert (DEPLOY / build["context"] / build["dockerfile"]).samefile(DEPLOY / "Dockerfile")


def test_the_image_has_what_the_package_asks_for():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    copied = {source for words in instructions("COPY") for source in words[:-1]}
    assert {project["readme"], *project.get("license-files", ())} <= copied
    ((extras,),) = instructions("ARG")
    assert set(extras.removeprefix("EXTRAS=").split(",")) <= set(project["optional-dependencies"])


def test_the_image_runs_as_a_user_whom_kubernetes_knows_not_to_be_root():
    assert int(instructions("USER")[-1][0]) > 0
    assert all(pod["securityContext"]["runAsNonRoot"] for pod in PODS.values())


def test_compose_follows_its_specification():
    schema = files("check_jsonschema") / "builtin_schemas/vendor/compose-spec.json"
    jsonschema.validate(COMPOSE, json.loads(schema.read_text(encoding="utf-8")))


def test_compose_publishes_only_the_dashboard_and_only_on_loopback():
    services = COMPOSE["services"].values()
    assert [port for one in services for port in one.get("ports", ())] == ["127.0.0.1:8787:8787"]
    assert not any("network_mode" in one for one in services)


@pytest.mark.parametrize(
    "resource",
    [
        CRON_JOB,
        POLICY,
        # The operator makes these of the DaskCluster.
        {"kind": "Service", "spec": SERVICE},
        {"kind": "Pod", "spec": PODS["scheduler"]},
        {"kind": "Pod", "spec": PODS["worker"]},
    ],
    ids=lambda resource: resource["kind"],
)
def test_kubernetes_resources_follow_their_schemas(resource):
    whole = {"apiVersion": "v1", "metadata": {"name": "canopywatch"}} | resource
    kubernetes_validate.validate(whole, OLDEST_KUBERNETES, strict=True)


@pytest.mark.parametrize(
    ("platform", "host"),
    [("compose", "scheduler"), ("kubernetes", f"{CLUSTER['metadata']['name']}-scheduler")],
)
def test_the_commands_exist_and_find_each_other(platform, host):
    scheduler, worker, runner = map(parsed, COMMANDS[platform].values())
    assert runner["scheduler"] == f"tcp://{host}:{scheduler['port']}"
    assert worker["scheduler"] == (runner["scheduler"] if platform == "compose" else None)
    assert parse_bytes(worker["memory_limit"]) / worker["nthreads"] == WORKER_BYTES


def test_the_service_leads_to_the_scheduler_and_stays_inside():
    assert SERVICE["type"] == "ClusterIP"
    assert SERVICE["selector"]["dask.org/cluster-name"] == CLUSTER["metadata"]["name"]
    opened = {port["name"]: port["containerPort"] for port in CONTAINERS["scheduler"]["ports"]}
    assert {port["targetPort"]: port["port"] for port in SERVICE["ports"]} == opened
    assert opened["tcp-comm"] == int(parsed(COMMANDS["kubernetes"]["scheduler"])["port"])


def test_the_network_policy_admits_the_cluster_and_the_runner():
    members = {"dask.org/cluster-name": CLUSTER["metadata"]["name"]}
    assert POLICY["spec"]["podSelector"]["matchLabels"] == members
    (rule,) = POLICY["spec"]["ingress"]
    admitted = [
        peer["podSelector"]["matchLabels"] for peer in rule["from"] if "podSelector" in peer
    ]
    assert admitted == [members, JOB["template"]["metadata"]["labels"]]


def test_all_pods_run_this_release():
    (image,) = {container["image"] for container in CONTAINERS.values()}
    assert image.endswith(f":{cw.__version__}")


def test_the_cron_job_gives_up_on_the_same_failures_as_the_flow():
    (rule,) = (rule for rule in JOB["podFailurePolicy"]["rules"] if rule["action"] == "FailJob")
    assert tuple(rule["onExitCodes"]["values"]) == load_script("flows/regions.py")["NEEDS_A_PERSON"]
