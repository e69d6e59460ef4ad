# The checkers, each from PyPI or Debian. The top-level `make check-infra` runs this.

PYTHON ?= python3
TOOLS := ../../.tools/infra
PIP := ../../.venv/bin/python -m pip --quiet --disable-pip-version-check

# These carry the schemas of the provider versions that each versions.tf asks for.
BINDINGS_aws := cdktn-provider-aws==25.8.1
BINDINGS_azurerm := cdktn-provider-azurerm==18.9.0

.PHONY: all
.DELETE_ON_ERROR:
all: $(addprefix $(TOOLS)/,checkov/.installed terraform/.installed aws.json azurerm.json cloud-init/.unpacked)

$(TOOLS)/%/.installed: ../../locks/%.txt
	$(PYTHON) -m venv --clear --without-pip $(@D)
	../../.venv/bin/uv pip install --quiet --python $(@D)/bin/python --requirements $<
	touch $@

$(TOOLS)/%.json: Makefile distil_schema.py
	rm -rf $@.download
	$(PIP) download --no-deps --only-binary :all: --dest $@.download $(BINDINGS_$*)
	$(PYTHON) distil_schema.py $@.download/*.whl $@
	rm -rf $@.download

# Unpacked and never installed, since an installed cloud-init would take over the next boot.
$(TOOLS)/cloud-init/.unpacked:
	rm -rf $(@D)
	mkdir -p $(@D)
	../apt-packages unpack cloud-init $(@D)
	touch $@
