# From the top of the checkout: micromamba create -f environment.yml (or conda env create -f ...)
# A test checks that the ranges agree with pyproject.toml, and .ci/check-conda runs a lesson here.
name: dsse-compendium
channels:
  - conda-forge
  - nodefaults
dependencies:
  - python>=3.11
  - beautifulsoup4>=4.12
  - cloudpickle>=3.0
  - defusedxml>=0.7
  - ipykernel>=6.29
  - ipython>=8.18
  - ipywidgets>=8.1
  - jinja2>=3.1
  - joblib>=1.4
  - jupyter_client>=8.6
  - jupyter-server-mathjax>=0.2.6
  - jupyterlab>=4.2
  - lazy-loader>=0.4
  - matplotlib-base>=3.9
  - mistune>=3.0
  - nbclient>=0.10
  - nbconvert>=7.16
  - nbformat>=5.10
  - numba>=0.60
  - numpy>=2.0
  - openpyxl>=3.1
  - pandas>=2.2,<3
  - papermill>=2.6
  - pooch>=1.8
  - psutil>=6.0
  - pyarrow>=16
  - pygments>=2.17
  - python-tzdata>=2024.1
  - rich>=13.7
  - scikit-learn>=1.7
  - scipy>=1.13
  - threadpoolctl>=3.5
  - typer>=0.16
  - pip
  - pip:
      - opendssdirect.py>=0.9.4
      - pandapower>=3.2.2,<3.6
      - -e .[benchmark,cluster,test]
