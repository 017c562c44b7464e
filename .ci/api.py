#!/usr/bin/env python3
"""Fails if the crate has lost or changed anything that `released-api.txt` lists. Additions pass.

With `--print` it prints today's listing, which replaces that file at a release.

The listing is made from rustdoc's JSON. `cargo rustdoc` would compile every dependency again, since their features
differ without those of the tests. So this runs `cargo test --doc`, and stands in for its rustdoc.
"""

import json
import os
import subprocess
import sys
import tempfile
import tomllib
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

Json = Any

ROOT = Path(__file__).resolve().parent.parent
RELEASED = ROOT / ".ci" / "released-api.txt"
OUTPUT_VARIABLE = "MERGETREE_API_OUTPUT"
# A program cannot rely on these.
UNLISTED_TRAITS = {"Drop", "Freeze", "StructuralPartialEq", "TrivialClone", "UnsafeUnpin"}
# Their types are in the crate's signatures, so another major version is another API.
PUBLIC_DEPENDENCIES = ["datafusion", "object_store"]


def variant(value: Json) -> tuple[str, Json]:
    """The name and the content of one of rustdoc's enums."""
    return (value, None) if isinstance(value, str) else next(iter(value.items()))


def angled(parts: Iterable[str]) -> str:
    text = ", ".join(parts)
    return f"<{text}>" if text else ""


class Listing:
    """A line for each thing that a program can rely on. A form that it does not know is an error."""

    def __init__(self, crate: Json) -> None:
        self.crate = crate

    def item(self, id: int) -> Json:
        return self.crate["index"][str(id)]

    def path(self, path: Json) -> str:
        # Private modules, ours or a dependency's, may be renamed, and items move between `std`, `alloc` and `core`.
        known = self.crate["paths"].get(str(path["id"]))
        names = known["path"] if known else path["path"].split("::")
        if not known or known["crate_id"] == 0:
            prefix = ""
        elif names[0] in ("alloc", "core", "std"):
            prefix = f"{names[1]}::" if names[-1] in ("Error", "Result") else ""
        else:
            prefix = f"{names[0]}::"
        return f"{prefix}{names[-1]}{self.arguments(path['args'])}"

    def arguments(self, arguments: Json) -> str:
        match variant(arguments or "none"):
            case "none", _:
                return ""
            case "parenthesized", call:
                return f"({self.types(call['inputs'])}){self.output(call['output'])}"
            case "angle_bracketed", inner:
                given = [self.term(argument) for argument in inner["args"]]
                return angled(given + [f"{each['name']} = {self.term(each['binding'])}" for each in inner["constraints"]])
        raise ValueError(arguments)

    def term(self, term: Json) -> str:
        match variant(term):
            case "type", of:
                return self.type(of)
            case "lifetime" | "outlives", name:
                return str(name)
            case "const" | "constant", constant:
                return str(constant["expr"])
            case "equality", inner:
                return self.term(inner)
            case "constraint", bounds:
                return self.bounds(bounds)
            case "trait_bound", bound:
                return ("?" if bound["modifier"] == "maybe" else "") + self.path(bound["trait"])
            case "use", captured:
                return f"use<{', '.join(variant(each)[1] for each in captured)}>"
        raise ValueError(term)

    def bounds(self, bounds: Json) -> str:
        return " + ".join(sorted(map(self.term, bounds)))

    def types(self, types: Iterable[Json]) -> str:
        return ", ".join(map(self.type, types))

    def output(self, of: Json) -> str:
        return f" -> {self.type(of)}" if of else ""

    def type(self, of: Json) -> str:
        match variant(of):
            case "generic" | "primitive", name:
                return str(name)
            case "resolved_path", path:
                return self.path(path)
            case "tuple", types:
                return f"({self.types(types)})"
            case "slice", element:
                return f"[{self.type(element)}]"
            case "array", array:
                return f"[{self.type(array['type'])}; {array['len']}]"
            case "borrowed_ref", reference:
                lifetime = f"{reference['lifetime']} " if reference["lifetime"] else ""
                return f"&{lifetime}{'mut ' * reference['is_mutable']}{self.type(reference['type'])}"
            case "impl_trait", bounds:
                return f"impl {self.bounds(bounds)}"
            case "dyn_trait", dynamic:
                traits = sorted(self.path(each["trait"]) for each in dynamic["traits"])
                return "dyn " + " + ".join(filter(None, [*traits, dynamic["lifetime"]]))
            case "function_pointer", pointer:
                return f"fn{self.signature(pointer['sig'])}"
            case "qualified_path", qualified:
                return f"{self.type(qualified['self_type'])}::{qualified['name']}"
        raise ValueError(of)

    def signature(self, signature: Json) -> str:
        inputs = [("self: " if name == "self" else "") + self.type(of) for name, of in signature["inputs"]]
        return f"({', '.join(inputs)}){self.output(signature['output'])}"

    def generics(self, generics: Json) -> str:
        parts = []
        for parameter in generics["params"]:
            kind, about = variant(parameter["kind"])
            if not about.get("is_synthetic"):
                bounds = self.type(about["type"]) if kind == "const" else self.bounds(about.get("bounds", []))
                default = f" = {self.type(about['default'])}" if kind == "type" and about["default"] else ""
                parts.append(parameter["name"] + (f": {bounds}" if bounds else "") + default)
        for kind, about in map(variant, generics["where_predicates"]):
            if kind == "lifetime_predicate":
                parts.append(f"{about['lifetime']}: {' + '.join(about['outlives'])}")
            else:
                parts.append(f"{self.type(about['type'])}: {self.bounds(about['bounds'])}")
        return angled(parts)

    def members(self, ids: Iterable[int | None], owner: str) -> Iterator[str]:
        for item in (self.item(id) for id in ids if id is not None):
            yield from self.lines(item, f"{owner}::{item['name']}")

    def parts(self, item: Json, ids: list[int | None], is_partial: bool, name: str) -> Iterator[str]:
        """Fields or variants. If a program can name them all, a new one breaks it."""
        yield from self.members(ids, name)
        if not is_partial and None not in ids and "non_exhaustive" not in str(item["attrs"]):
            yield f"{name} has only {{{', '.join(sorted(self.item(id)['name'] for id in ids if id is not None))}}}"

    def fields(self, item: Json, shape: Json, name: str) -> Iterator[str]:
        match variant(shape):
            case "tuple", ids:
                yield from self.parts(item, ids, False, name)
            case _, None:
                yield from self.parts(item, [], False, name)
            case _, named:
                yield from self.parts(item, named["fields"], named["has_stripped_fields"], name)

    def impls(self, ids: list[int], owner: str) -> Iterator[str]:
        for impl in (self.item(id)["inner"]["impl"] for id in ids):
            if impl["trait"] is None:
                yield from self.members(impl["items"], owner)
            elif not (impl["blanket_impl"] or impl["is_negative"] or self.path(impl["trait"]) in UNLISTED_TRAITS):
                line = f"impl{self.generics(impl['generics'])} {self.path(impl['trait'])} for {self.type(impl['for'])}"
                yield line
                yield from self.members((id for id in impl["items"] if "assoc_type" in self.item(id)["inner"]), line)

    def lines(self, item: Json, name: str) -> Iterator[str]:
        kind, inner = variant(item["inner"])
        match kind:
            case "module":
                for member in map(self.item, inner["items"]):
                    yield from self.lines(member, f"{name}::{member['name'] or member['inner']['use']['name']}")
            case "use" if (target := self.crate["index"].get(str(inner["id"]))) and target["crate_id"] == 0:
                yield from self.lines(target, name)
            case "use":
                yield f"use {inner['source']} as {name}"
            case "function":
                header = "async " * inner["header"]["is_async"] + "unsafe " * inner["header"]["is_unsafe"]
                yield f"{header}fn {name}{self.generics(inner['generics'])}{self.signature(inner['sig'])}"
                if inner["header"]["is_const"]:
                    yield f"{name} is const"
            case "struct":
                yield f"struct {name}{self.generics(inner['generics'])}"
                yield from self.fields(item, inner["kind"], name)
                yield from self.impls(inner["impls"], name)
            case "enum":
                yield f"enum {name}{self.generics(inner['generics'])}"
                yield from self.parts(item, inner["variants"], inner["has_stripped_variants"], name)
                yield from self.impls(inner["impls"], name)
            case "variant":
                yield f"variant {name}"
                yield from self.fields(item, inner["kind"], name)
            case "trait":
                yield f"trait {name}{self.generics(inner['generics'])}: {self.bounds(inner['bounds'])}"
                yield from self.members(inner["items"], name)
                yield from self.impls(inner["implementations"], name)
                yield f"{name} requires only {{{', '.join(sorted(self.required(inner['items'])))}}}"
                if inner["is_dyn_compatible"]:
                    yield f"{name} can be dyn"
            case "struct_field":
                yield f"field {name}: {self.type(inner)}"
            case "type_alias" | "assoc_type":
                yield f"type {name}{self.generics(inner['generics'])}{self.output(inner['type'])}"
            case "constant" | "assoc_const" | "static":
                yield f"const {name}: {self.type(inner['type'])}"
            case "macro":
                yield f"macro {name}"
            case _:
                raise ValueError(kind)

    def required(self, ids: list[int]) -> Iterator[str]:
        for item in map(self.item, ids):
            kind, inner = variant(item["inner"])
            if not inner[{"function": "has_body", "assoc_const": "value", "assoc_type": "type"}[kind]]:
                yield item["name"]


def manifest_lines() -> Iterator[str]:
    manifest = tomllib.loads((ROOT / "Cargo.toml").read_text())
    features: dict[str, list[str]] = manifest["features"]
    for name, own in features.items():
        yield f"feature {name}"
        implied = list(own)
        for other in implied:
            if other in features:
                yield f"feature {name} turns on {other}"
                implied += [more for more in features[other] if more not in implied]
    for name in PUBLIC_DEPENDENCIES:
        wanted = manifest["dependencies"][name]
        numbers = (wanted if isinstance(wanted, str) else wanted["version"]).split(".")
        yield f"dependency {name} {'.'.join(numbers[: 2 if numbers[0] == '0' else 1])}"


def act_as_rustdoc(output: str) -> int:
    """Takes the arguments that Cargo gives for the doctests, and writes JSON in place of running them."""
    given, kept = iter(sys.argv[1:]), []
    for argument in given:
        if argument in ("--test-run-directory", "--test-args"):
            next(given)
        elif argument != "--test":
            kept.append(argument)
    command = ["rustdoc", *kept, "--cap-lints=allow", "-Zunstable-options", "--output-format=json", "-o", output]
    # The format is unstable, so a stable toolchain has to be told to allow it.
    return subprocess.run(command, env=os.environ | {"RUSTC_BOOTSTRAP": "1"}, check=False).returncode


def listing() -> set[str]:
    with tempfile.TemporaryDirectory() as output:
        variables = os.environ | {"RUSTDOC": str(Path(__file__).resolve()), OUTPUT_VARIABLE: output}
        subprocess.run(["cargo", "test", "--doc", "--quiet"], cwd=ROOT, env=variables, check=True)
        crate = json.loads((Path(output) / "datafusion_mergetree.json").read_text())
    items = Listing(crate)
    return {*manifest_lines(), *items.lines(items.item(crate["root"]), "crate")}


def main() -> int:
    if output := os.environ.get(OUTPUT_VARIABLE):
        return act_as_rustdoc(output)
    if sys.argv[1:] == ["--print"]:
        print(*sorted(listing()), sep="\n")
        return 0
    lost = sorted(set(RELEASED.read_text().splitlines()) - listing())
    if lost:
        print("The released API has lost or changed:", *lost, sep="\n    ", file=sys.stderr)
    return 1 if lost else 0


if __name__ == "__main__":
    sys.exit(main())
