"""Keeps keys and passwords out of what is stored, logged or uploaded."""

import os
import re
import sys

HIDDEN = "***"
_WEB_URLS = re.compile(
    r"""(?<=")https?://[^"]*|(?<=')https?://[^']*|(?<=\()https?://\S*(?=\)[.,:;]?(?!\S))|https?://\S*""", re.IGNORECASE
)
_PLAIN_WORD = re.compile(
    r"|v\d|api|get|compute|rewards?|scores?|grader?|verify|verifier|judge|check|eval|evaluate|predict|math|code|openai"
    r"|chat|completions"
)
_SECRET_NAME = re.compile(r"(^|_)(TOKEN|KEY|SECRET|PASSWORD)$")
_LIKE_A_SECRETS_NAME = re.compile(
    r"(TOKEN|KEYS?|SECRETS?|PASS(WORD|WD|PHRASE)?|CREDENTIALS?|AUTH(ORIZATION)?|BEARER|COOKIE|_PAT|_PWD)(_|\d*$)",
    re.IGNORECASE,
)
_LIKE_A_KEY = re.compile(r"(?=.*\d)(?=.*[A-Za-z])[\w+=-]{20,}", re.ASCII)
_PLAINLY_A_KEY = re.compile(
    r"(?<![\w-])(sk-|hf_|gh[po]_|github_pat_|gsk_|xai-|AIza)(?=[\w-]{0,80}[A-Z\d])[\w-]{20}"
    r"|://[\w.%-]+:[^\s/@{}%]+@|://\S{1,300}[?&](api_?key|key|token|secret)=[\w-]{6}"
)


def is_secret(variable: str) -> bool:
    return _SECRET_NAME.search(variable) is not None


def secret_variables() -> dict[str, str]:
    """Those of the environment that look like a secret, by their name or by their value."""
    return {
        name: value
        for name, value in ((name, value.strip()) for name, value in os.environ.items())
        if (len(value) > 5 and _LIKE_A_SECRETS_NAME.search(name) and not os.path.exists(value))
        or _LIKE_A_KEY.fullmatch(value)
        or holds_key(value)
        or (_WEB_URLS.fullmatch(value) and without_url_secrets(value) != value)
    }


def holds_key(text: str) -> bool:
    """Whether it plainly does: one with a provider's prefix, or a URL's password or key."""
    return _PLAINLY_A_KEY.search(text) is not None


def without_url_secrets(text: str) -> str:
    """The form in which URLs are stored, compared and shown. Applying it twice changes nothing more.

    Nothing tells a token in a path from a name. So a URL of the web stays whole only if it is plainly free of one, and
    is otherwise cut to its host and HIDDEN. Other URLs lose their password and query.
    """
    text = _WEB_URLS.sub(lambda urls: ",".join(map(_public_url, split_urls(urls[0]))), text)
    text = re.sub(r"(?<=://)[^/\s]*@", "", text)
    return re.sub(r"(://[^?\s,]*)\?[^\s,\"]*", r"\1", text)


def split_urls(urls: str) -> list[str]:
    """A comma parts two URLs, and may also stand inside one."""
    return re.split(r"\s*,\s*(?=https?://)", urls, flags=re.IGNORECASE)


def _public_url(url: str) -> str:
    scheme, _, rest = url.partition("://")
    authority, path = re.split(r"(?=[/?#;]|$)", rest, maxsplit=1)
    if "@" in path:  # perhaps the end of a password with a slash that nobody escaped
        return f"{scheme}://{HIDDEN}"
    if "@" not in authority and all(map(_PLAIN_WORD.fullmatch, re.split("[/_-]", path.rstrip(",")))):
        return url
    return f"{scheme}://{authority.rpartition('@')[2].rstrip(',')}/{HIDDEN}" + "," * url.endswith(",")


def without_secrets(text: str, *others: str | None) -> str:
    """Leaves out URLs' secrets, those in the environment, and `others`. A value of a few letters is a switch."""
    values = [value for name, value in os.environ.items() if is_secret(name)] + [each or "" for each in others]
    for value in sorted(values, key=len, reverse=True):
        text = text.replace(value, "(hidden)") if len(value) > 5 else text
    return without_url_secrets(text)


def adopt_wandb_key(key: str) -> None:
    """Moves the key from the command line, which W&B uploads, to the environment of this process and its children.

    As in OpenRLHF, a login that is already there wins, since scripts give a word such as `True` to switch W&B on.
    """
    from requests.utils import get_netrc_auth

    sys.argv[1:] = ["(hidden)" if key in (word, word.partition("=")[2]) else word for word in sys.argv[1:]]
    if not os.environ.get("WANDB_API_KEY") and not get_netrc_auth(
        os.environ.get("WANDB_BASE_URL", "https://api.wandb.ai")
    ):
        os.environ["WANDB_API_KEY"] = key
