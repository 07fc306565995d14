"""The keys of the `notify` section."""

from pathlib import Path

from pydantic import SecretStr, field_validator

from stabvard.config.document import MAX_FILE_BYTES, Document
from stabvard.config.section import Section, Text
from stabvard.formats.text.encoding import decode


class NotifyKeys(Section):
    urls: tuple[SecretStr, ...] = ()
    url_file: Text | None = None

    @field_validator("urls", mode="before")
    @classmethod
    def _listed(cls, given: object) -> object:
        return [given] if isinstance(given, str) else given  # a URL may hold commas

    def all_urls(self, document: Document) -> list[str]:
        """Those of `urls`, and each line of `url_file` that is no comment."""
        urls = [url.get_secret_value() for url in self.urls]
        if self.url_file is not None:
            try:
                with Path(self.url_file).open("rb") as file:
                    lines = decode(file.read(MAX_FILE_BYTES)).splitlines()
            except OSError as error:
                problem = f"{self.url_file}: {error.strerror}; check the path and who may read it"
                raise document.error(("notify", "url_file"), problem) from None
            urls += (line for line in lines if not line.lstrip().startswith("#"))
        return list(dict.fromkeys(filter(None, map(str.strip, urls))))
