PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test test-all lint clean

demo: .venv/installed
	$(BIN)/relaycancel run relaycancel/examples/paper_feedforward.toml -o out/paper_feedforward
	$(BIN)/relaycancel run relaycancel/examples/paper_feedback.toml -o out/paper_feedback

test: .venv/installed
	$(BIN)/pytest -n auto -m "not slow"

test-all: .venv/installed-all
	$(BIN)/pytest -n auto

# mypy cannot follow the folder mapping in pyproject.toml, so it reads a tree of links.
lint: .venv/installed-all
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	tree=$$(mktemp -d) && trap 'rm -rf "$$tree"' EXIT && \
	cp -rs "$(CURDIR)/relaycancel" "$$tree" && \
	for part in synth codegen hdl firmware; do cp -rs "$(CURDIR)/$$part" "$$tree/relaycancel"; done && \
	cd "$$tree" && "$(CURDIR)/$(BIN)/mypy" --config-file "$(CURDIR)/pyproject.toml" \
		--cache-dir "$(CURDIR)/.mypy_cache" -p relaycancel

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/installed: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[test]"
	touch $@

.venv/installed-all: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[test,dev,fpga,cpu]"
	touch $@ .venv/installed

clean:
	rm -rf .venv out build *.egg-info
