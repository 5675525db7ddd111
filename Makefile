PROFILE ?= figures
PYTHON ?= python3
CPU_WHEELS ?= https://download.pytorch.org/whl/cpu

BIN := $(CURDIR)/.venv/bin
export PATH := $(BIN):$(PATH)
export PYTHONSTARTUP := $(CURDIR)/notebooks/startup.py
INSTALLED := .venv/installed
OUT := data/$(PROFILE)
FIGURES := $(if $(filter smoke,$(PROFILE)),$(OUT)/figures,figures)

ifeq ($(filter $(PROFILE),figures smoke retrain paper),)
$(error PROFILE must be figures, smoke, retrain or paper, not "$(PROFILE)")
endif

# A notebook's executed copy under data/ marks it as done.
NOTEBOOKS := $(patsubst notebooks/%,$(OUT)/%,$(sort $(wildcard notebooks/0*.ipynb)))
EXPERIMENTS := $(patsubst notebooks/%.yaml,$(OUT)/%.ipynb,$(sort $(wildcard notebooks/experiments/*.yaml)))
LONG := $(patsubst notebooks/%.yaml,$(OUT)/%.ipynb,$(sort $(wildcard notebooks/experiments/long/*.yaml)))
CODE := $(INSTALLED) $(shell find helpers lensh0 -name '*.py' -o -name '*.safetensors') $(OUT)/started
run = @$(BIN)/python notebooks/run.py $(1) $(2) profile=$(PROFILE) $(3)

.PHONY: lint quick docs figures executed mutations tables test long-tests check validation survey chain real-data real-lenses sample mock-skies network mass-sheet free-sheet time-delays light-curves bench notebooks install FORCE
$(if $(SHARED),,.NOTPARALLEL:)
.DELETE_ON_ERROR:
.SECONDEXPANSION:

# Two notebooks run at a time, each on half of the cores, unless the profile trains their networks.
HALF := $(shell echo $$((($$(nproc 2>/dev/null || getconf _NPROCESSORS_ONLN) + 1) / 2)))
LIMITS := $(foreach x,LOKY_MAX_CPU_COUNT OMP_NUM_THREADS OPENBLAS_NUM_THREADS,$(x)=$(HALF))
figures: $(INSTALLED)
	@$(MAKE) --no-print-directory --silent executed $(if $(filter figures smoke,$(PROFILE)),-j2 SHARED=1 $(LIMITS))

# The longest start first, so that both cores are busy to the end.
executed: $(OUT)/experiments/fit.ipynb $(EXPERIMENTS) $(OUT)/09_survey_scale.ipynb $(NOTEBOOKS)

install: $(INSTALLED)

# Without an NVIDIA GPU, PyTorch's CPU build saves 4 GB of CUDA libraries.
# Two lenses compile numba's kernels, so that parallel workers find them in the cache.
$(INSTALLED): requirements.txt pyproject.toml
	$(PYTHON) -m venv .venv
	command -v nvidia-smi > /dev/null \
		|| $(BIN)/pip install --quiet --no-deps --retries 0 --timeout 10 --index-url $(CPU_WHEELS) $$(grep '^torch' requirements.txt) 2> /dev/null \
		|| echo "PyTorch's CPU build is out of reach, so PyPI's larger one is installed."
	$(BIN)/pip install --quiet --requirement requirements.txt
	$(BIN)/pip install --quiet --no-deps --editable .
	$(BIN)/lensh0 simulate --n 2 --workers 1 --overwrite --out .venv/first
	$(BIN)/lensh0 infer .venv/first/catalogue.csv --workers 1 --overwrite --out .venv/first/out
	touch $@

.venv/peers: requirements-bench.txt $(INSTALLED)
	$(BIN)/pip install --quiet --requirement $< --constraint requirements.txt
	touch $@

# Three profiles write to figures/. After one of them, another starts over.
STALE := $(if $(filter smoke,$(PROFILE)),,$(filter-out $(PROFILE),$(shell cat data/last-profile 2>/dev/null)))
$(OUT)/started: $(if $(STALE),FORCE)
	mkdir -p $(@D)
	$(if $(filter smoke,$(PROFILE)),,echo $(PROFILE) > data/last-profile)
	touch $@

# A notebook also runs again when a figure or table that it names is missing.
NAME := "(fig[0-9]{2}|table[0-9]|fit|survey)_[a-z0-9_]+."[)]
named = $(shell grep -oE '$(NAME)' $(1) | tr -cd 'a-z0-9_\n')
files = $(foreach n,$(call named,$(1)),$(addprefix $(FIGURES)/$(n),$(if $(filter table%,$(n)),.csv .tex,.pdf .png)))
missing = $(filter-out $(wildcard $(1)),$(1))
forced = $(if $(call missing,$(FIGURES)/results.json $(call files,$(1))),FORCE)

$(NOTEBOOKS): $(OUT)/%: notebooks/% $(CODE) $$(call forced,notebooks/$$*)
	$(call run,$<,$@)

# Those that share lenses wait for the experiment that analyses them, and then read its cache.
analysed = $(patsubst %,$(OUT)/experiments/%.ipynb,$(1))
$(call analysed,B1 B2): | $(call analysed,A1 A2 A3)
$(call analysed,delay_error kappa_ext): | $(call analysed,A2)
$(filter $(addprefix $(OUT)/,04% 05% 06% 07%),$(NOTEBOOKS)): $(call analysed,A1 A2 A3 B1 B2 fit)
$(filter $(OUT)/03%,$(NOTEBOOKS)): $(patsubst %,notebooks/experiments/%.yaml,A1 A2 A3 dropout)
$(filter $(OUT)/08%,$(NOTEBOOKS)): data/example/catalogue.csv
$(filter $(OUT)/09%,$(NOTEBOOKS)): $(call analysed,delay_error kappa_ext)

$(EXPERIMENTS) $(LONG): $(OUT)/%.ipynb: notebooks/%.yaml notebooks/experiments/experiment.ipynb $(CODE) $(if $(call missing,$(FIGURES)/results.json),FORCE)
	$(call run,$(word 2,$^),$@,experiment=$<)

validation: $(LONG)
	$(call run,notebooks/experiments/public_data.ipynb,$(OUT)/public_data.ipynb)

survey: $(CODE)
	$(call run,notebooks/09_survey_scale.ipynb,$(OUT)/survey.ipynb,full=True)

chain: $(CODE)
	$(call run,notebooks/06_forward_modelling.ipynb,$(OUT)/chain.ipynb,run_chain=True)
	$(BIN)/python -m tests.fit.chains 1500

real-data: $(INSTALLED)
	$(BIN)/python -m lensh0.study.real_data data/real

real-lenses: $(CODE)
	$(call run,notebooks/10_real_lenses.ipynb,$(OUT)/10_real_lenses.ipynb,full=True)

sample: $(CODE)
	$(call run,notebooks/13_sample.ipynb,$(OUT)/13_sample.ipynb)

mock-skies: $(CODE)
	$(call run,notebooks/experiments/hard_lenses.ipynb,$(OUT)/hard_lenses.ipynb)

network: $(CODE)
	$(call run,notebooks/14_survey_network.ipynb,$(OUT)/14_survey_network.ipynb)
	$(call run,notebooks/experiments/telescopes.ipynb,$(OUT)/telescopes.ipynb)

mass-sheet: $(CODE)
	$(call run,notebooks/11_mass_sheet.ipynb,$(OUT)/11_mass_sheet.ipynb)

free-sheet: $(CODE)
	$(call run,notebooks/experiments/free_sheet.ipynb,$(OUT)/free_sheet.ipynb)

time-delays: $(CODE)
	$(call run,notebooks/12_time_delays.ipynb,$(OUT)/12_time_delays.ipynb)

light-curves: $(CODE)
	$(call run,notebooks/experiments/light_curves.ipynb,$(OUT)/light_curves.ipynb)

bench: .venv/peers
	$(BIN)/python -m benchmarks $(ONLY)

mutations: $(INSTALLED)
	$(BIN)/python -m tests.mutations

tables: $(INSTALLED)
	$(BIN)/python -m lensh0.study.doc_tables

check: figures
	git show HEAD:figures/results.json > $(OUT)/committed.json
	$(BIN)/python -m lensh0.study.records $(OUT)/committed.json $(FIGURES)/results.json

# Copy the executed notebooks over the committed ones.
notebooks: figures
	$(BIN)/python notebooks/publish.py $(NOTEBOOKS)
	$(BIN)/python -m lensh0.study.doc_tables
	touch $(NOTEBOOKS)

docs: $(INSTALLED)
	$(BIN)/sphinx-build --quiet --fail-on-warning docs docs/_build

lint: $(INSTALLED)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

PYTEST := $(foreach x,LOKY_MAX_CPU_COUNT OMP_NUM_THREADS OPENBLAS_NUM_THREADS,$(x)=1) $(BIN)/pytest --numprocesses 2 --dist loadfile
QUICK := test_docs.py helpers/lensing helpers/simulation run/test_store.py inputs model outputs/test_report.py delays/test_likelihood.py
quick: lint
	$(PYTEST) $(addprefix tests/,$(QUICK))

test: lint docs
	rm -rf data/nbval
	LENSH0_PROFILE=smoke LENSH0_OUTPUT=$(CURDIR)/data/nbval $(PYTEST) --nbval-lax --nbval-current-env tests notebooks

long-tests: $(INSTALLED)
	$(PYTEST) -m long tests
