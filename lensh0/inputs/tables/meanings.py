"""Columns that would change the meaning of a table, and so are refused and never ignored.

Each table maps a pattern of a column's key, as `column_key` gives it, to what the user should do.
"""

_SYSTEMATIC = r"(sys|syst|systematic)(err|error|unc)?"
_MEASURED = r"(dt[a-d]{0,2}|ddt|sigmav?|sigv|kappa(ext)?|gamma|thetae|reff)"
_PLACE = r"(cent(er|re)|offset|off|shift|pos|position|delta|d)"
_AXIS = r"(x|y|ra|dec|r|radius|slit)"

ANY_TABLE = {
    r"(use|used|include|included|exclude|excluded|skip|ignore|reject|rejected)(row|lens|bin)?": (
        "every row is used, so delete those that you do not want"
    ),
    rf"({_MEASURED}|time|delay|distance|pos|position|size|xy|flux|b)?units?": (
        "state a unit in its column's label, as in 'dt_B [h]', or in a row under the header"
    ),
    rf"e?{_MEASURED}?(err|error)?{_SYSTEMATIC}{_MEASURED}?[a-d]?": (
        "add the systematic uncertainty to the statistical one, in quadrature"
    ),
}
_OF_LENSES = ANY_TABLE | {
    r"(lambda|lam)(int|mst|sheet)|masssheet|mst|kappa(int|sheet)": (
        "give the mass sheet in the file of --population"
    ),
    rf"(aperture|slit|fib(er|re))({_PLACE}{_AXIS}?|{_AXIS}(0|{_PLACE})|(inner|in|min)(radius)?)"
    r"|moffat(beta)?|innerradius|rin(ner)?": (
        "give an aperture off the centre, an annulus or Moffat seeing in a kinematics table"
    ),
}
CATALOGUE = _OF_LENSES | {
    r"(dt|td|delay)?(cov|covar|covariance|corr|correlation|rho)(dt|td|delays?|[a-d1-4]){0,8}"
    r"(matrix|file)?|(dt|[a-d]){2,6}(cov|corr)": (
        "give the delays' covariances in days² as dt_cov_BC, dt_cov_BD and dt_cov_CD"
    ),
    r"(dt|delay)(ref|reference|sign|frame)|(ref|reference)image|relativeto": (
        "every delay is the arrival time minus that at A, in the observer's frame"
    ),
}
PUBLISHED = _OF_LENSES | {
    r"(lens)?weights?": "every lens counts once, by its own uncertainty",
    r"(cov|corr|rho)(ddt|gamma|thetae|sigmav|kappa(ext)?){2}": (
        "the errors of a row are independent; use infer to keep their correlations"
    ),
}
KINEMATICS = ANY_TABLE | {
    rf"(bin|aperture|slit)?({_PLACE}?{_AXIS}|{_AXIS}(0|c|bin|bar|node|{_PLACE})|{_PLACE}|distance)"
    r"(arcsec)?": "give each aperture's offset from the galaxy as center_x and center_y, in arcsec",
    r"v|vel|velocity|v(rot|los|mean|rms)(err)?|meanv(elocity)?": (
        "the Jeans equation is for the second moment, so give sqrt(v² + sigma²) as sigma_v"
    ),
    r"(cov|covar|covariance|corr|correlation|rho)[a-d\d]*(matrix|file)?": (
        "give the whole covariance as cov_1, cov_2 and so on, in km²/s²"
    ),
}
# Labels of weights, or of a density on a grid, in a file of samples.
WEIGHT = (
    r".*(w[ei]{2}g|wgt).*|(old|new|imp|l(og|n))?(w|wt|wht)\d?|importance|mult(iplicity)?|counts?"
    r"|freq(uency)?|nsamples"
)
DENSITY = r"p|p(ddt|kappa(ext)?)|(ddt|kappa(ext)?)?(pdf|density|prob(ability)?(density)?)"
SAMPLES = ANY_TABLE | {
    WEIGHT: "is {label} a second column of weights, or their logarithm? Multiply all weights, and "
    "give linear weights as the one column 'weight'"
}
