"""Fetch the tests' data that may not be bundled: from R's packages, and from public repositories.

A file is kept only if its checksum is that of the data behind R's stored answers.
"""

import hashlib
import http.client
import os
import subprocess
import sys
import urllib.request
from dataclasses import dataclass
from pathlib import Path

DEFAULT_FOLDER = Path(__file__).parents[1] / "reference-data"
HOST = "https://raw.githubusercontent.com"
EXPORT = Path(__file__).with_name("export_data.R")


class Unavailable(Exception):
    """A source did not give the expected file."""


@dataclass(frozen=True)
class Package:
    """A data set of an R package. `version` is one that is known to give the checksum.

    If the file is a part of the data set `original`, the R code `part` takes it from `rows`.
    """

    package: str
    version: str
    sha256: str
    original: str = ""
    part: str = "rows"

    def __str__(self):
        return f"R's {self.package} package (checked with version {self.version})"

    def read(self, name):
        try:
            command = ["Rscript", EXPORT, self.package, self.original or name, self.part]
            done = subprocess.run(command, capture_output=True)
        except FileNotFoundError:
            raise Unavailable("Rscript is not on the PATH. Install R.") from None
        if done.returncode:
            raise Unavailable(done.stderr.decode(errors="replace").strip())
        return done.stdout


@dataclass(frozen=True)
class Download:
    """A file of a repository on GitHub."""

    repository: str
    commit: str
    path: str
    sha256: str

    def __str__(self):
        return f"{HOST}/{self.repository}/{self.commit}/{self.path}"

    def read(self, name):
        try:
            with urllib.request.urlopen(str(self), timeout=60) as response:
                return response.read()
        except (OSError, http.client.HTTPException) as error:
            raise Unavailable(f"The download failed: {error}.") from None


@dataclass(frozen=True)
class Extract:
    """A few columns of a repository's data, which no script here can make again."""

    repository: str
    sha256: str


SOURCES = {
    "finland_colon": Extract(
        "paul-dickman/cansurv_r", "4afeda59662482452692062012b0d12dfb8f7d4b66151bac776dc2b263f9dbc5"
    ),
    "finland_popmort": Extract(
        "paul-dickman/cansurv_r", "95e76e24722a5169d28c1d65ab8be04d7d2e36023dfcadffbaccf657c9265dd7"
    ),
    "haart": Extract(
        "cran/ipw", "c95450f489a2ddf9328300781646735ec309f6a873481db949664e7a54d7918a"
    ),
    "DMlate": Package(
        "Epi", "2.47", "4370703b4148f079fbc947a47e45ad9ac86cdb605e293fee93a456137b072a0a"
    ),
    "N.dk": Package(
        "Epi", "2.47", "16fe5669dadbe328cbc5bb170ea08bf2077483fca69c730111700831850354b2"
    ),
    "st2alb": Package(
        "Epi", "2.47", "f7c645235bdaf10d3b4a33fbc88f8b30729a0af5fa5dcee0940d17b3d5810471"
    ),
    "st2clin": Package(
        "Epi", "2.47", "d4d473859b9ca40ca7276c9cc66fedb9f9de5e7e6d7c6aa20de3d6602d828fa7"
    ),
    "steno2": Package(
        "Epi", "2.47", "c4a112c57212a4aef08c19c0f8c207b31ba2531ad24e8d92a771fe21e10df63f"
    ),
    "testisDK": Package(
        "Epi", "2.47", "1640e9f11ceacc7054ac6558d246037ab72b49ed52f713a297eef67b01bb99e7"
    ),
    "popmort": Package(
        "popEpi", "0.4.10", "8c88ca5a8a217c9e20c44224bd0e165936ef61053254c243a46048a784a66a0a"
    ),
    "sire": Package(
        "popEpi", "0.4.10", "072452e5f22e22151337f684ebb97bfc21cae30b85ab68e670f4056d8234513b"
    ),
    "am": Package(
        "SCCS",
        "1.7",
        "4c11fdd0343e3d9d03dec55ccfea36d434451d9802f9cde6c6c10413f63c5ae8",
        "amdat",
        "subset(rows, select = c(case, sta, end, am, mmr))",
    ),
    "itp": Package(
        "SCCS",
        "1.7",
        "c225733437fdf17629299f9080924ce4767e39ab636a59a1163b60748069120a",
        "itpdat",
        "subset(rows, select = c(case, sta, end, itp, mmr, sex))",
    ),
    "hip": Package(
        "SCCS",
        "1.7",
        "30e528ac4b4d62d60b9708c77cece17c79f491376da45c9a5ca148d558ff7ea5",
        "hipdat",
        "subset(rows, select = c(case, sta, end, frac, ad, endad))",
    ),
    "chicago": Package(
        "dlnm",
        "2.4.10",
        "3b56db69ffb85854046618efacb45e2fa957971cf51ea5503a2b1520db36f4bd",
        "chicagoNMMAPS",
        "with(rows[1:1096, ], data.frame(date, death, temp = round(temp, 1), o3 = round(o3, 1)))",
    ),
    "affective": Download(
        "multi-state-book/barcelona2024",
        "963f02f231eff84d7e9b0767f54994675de9b98d",
        "docs/MSB2024/affective.csv",
        "2f86e1ce73b443bd795cfadebc9d6e7b85dbccb0e4f876f4e324a1d595ecb3e6",
    ),
    "bmt": Download(
        "multi-state-book/companion",
        "7f567521ba22440f9dff303a784a7499b1aac5c2",
        "data/bmt.csv",
        "fa18048afdb321fbef29ddddf234d1b69f5e87e612587be7b28cbefdbc33624b",
    ),
    "cphholter": Download(
        "multi-state-book/companion",
        "30497f2faf1119e24e884e0a03f31c843ee48f26",
        "SAS/data/cphholter.csv",
        "623dd1daa38fe03236401a44129a6393d46a4edca5c105d391a9eaa7bac77d35",
    ),
    "pbc3": Download(
        "multi-state-book/companion",
        "7f567521ba22440f9dff303a784a7499b1aac5c2",
        "data/pbc3.csv",
        "236a4b351f48bff1b9a3de277c7068024ad6187b7bf6c93d7303cdc31bf33e7b",
    ),
}


def checksum(content):
    return hashlib.sha256(content.replace(b"\r\n", b"\n")).hexdigest()


def fetch(name, source, folder):
    """Put the file in the folder, unless it is there. A file that differs is never overwritten."""
    path = folder / f"{name}.csv"
    if path.exists():
        if checksum(path.read_bytes()) != source.sha256:
            raise Unavailable(f"{path} differs from the expected file. Delete it and try again.")
        return
    content = source.read(name)
    if (found := checksum(content)) != source.sha256:
        raise Unavailable(
            f"The source has changed, and was not used: its SHA-256 is {found}, not "
            f"{source.sha256}."
        )
    unfinished = path.with_suffix(".part")
    unfinished.write_bytes(content)
    unfinished.replace(path)


def main():
    """Fetch all that can be had. The result is the exit status, or its message."""
    folder = Path(os.environ.get("LEXIS_REFERENCE_DATA") or DEFAULT_FOLDER)
    folder.mkdir(parents=True, exist_ok=True)
    missing, extracts = [], [n for n, source in SOURCES.items() if isinstance(source, Extract)]
    wanted = {name: source for name, source in SOURCES.items() if name not in extracts}
    for name, source in wanted.items():
        try:
            fetch(name, source, folder)
        except Unavailable as reason:
            print(f"{name}.csv, from {source}:\n  {reason}", file=sys.stderr)
            missing.append(name)
    print(f"{len(wanted) - len(missing)} of {len(wanted)} files are ready in {folder}.")
    if extracts:
        print(f"Not fetched, since they are extracts with no address: {', '.join(extracts)}.")
    return f"Not ready: {', '.join(missing)}." if missing else 0


if __name__ == "__main__":
    sys.exit(main())
