"""Each module here has `run(session)`."""

SUITES = {
    "data": "write the datasets and compile the kernels; measures nothing",
    "decode": "a countsketch's fit against the bare decode, on threads and on a cluster",
    "moments": "the full data's robust fit from one pass, against the bare decode and other tools",
    "latency": "a further model from a sketch, --help, and compilation on a second run",
    "methods": "each method against the countsketch",
    "arrays": "arrays in memory against SciPy's countsketch",
    "nulls": "5% nulls in every column against none",
    "clusters": "cluster= against none",
    "fraction": "fraction=0.02 against the full pass, local and over S3",
    "tables": "Delta and Iceberg tables against the same plain files",
    "s3": "bytes fetched, the bare fetch and decode, and added latency",
    "planning": "100,000 files: time to plan, and the size of the graph",
    "scale": "1 TB through a cluster and 50 GB through S3, and a tenth of each",
    "peers": "time and memory to the same robust errors, for each tool",
    "panels": "feols against other tools that absorb fixed effects",
    "big_panels": "feols on 200 million rows and two small workers, and on a tenth",
    "glm": "a logit and a Poisson model against other tools, and five responses against one",
}
