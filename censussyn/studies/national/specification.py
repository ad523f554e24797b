"""The specification that is written beside the census."""

HEADING = "# Written by censussyn simulate-census. Its census is simulated, and describes nobody."

SPECIFICATION = f"""\
{HEADING}

[input]
path = "census.parquet"

[households]
key = "household"
columns = ["state", "area", "settlement", "dwelling", "rooms", "vehicles", "tenure", "housing_cost"]

[columns]
state = "category"
area = "category"
settlement = {{ type = "ordinal", levels = ["rural", "town", "suburb", "city"] }}
dwelling = {{ type = "category", levels = ["house", "terrace", "flat", "mobile", "institution"] }}
rooms = {{ type = "integer", min = 1, universe = "dwelling != 'institution'" }}
vehicles = {{ type = "integer", min = 0, universe = "dwelling != 'institution'" }}
tenure = {{ type = "category", universe = "dwelling != 'institution'" }}
housing_cost = {{ type = "integer", min = 0, universe = "dwelling != 'institution'", description = "Monthly" }}
role = {{ type = "category", description = "Relation to the reference person" }}
sex = "category"
age = {{ type = "integer", min = 0, max = 99 }}
marital = "category"
group = {{ type = "category", description = "Ethnic group" }}
born_abroad = "category"
language = "category"
education = {{ type = "ordinal", levels = ["none", "primary", "secondary", "vocational", "bachelor", "graduate"] }}
enrolled = "category"
disability = "category"
years_here = {{ type = "integer", min = 0, max = "age", description = "Years at this address" }}
veteran = {{ type = "category", universe = "age >= 18" }}
employment = {{ type = "category", universe = "age >= 15" }}
sector = {{ type = "category", universe = "employment == 'employed'" }}
industry = {{ type = "category", universe = "employment == 'employed'" }}
occupation_group = {{ type = "category", universe = "employment == 'employed'" }}
occupation = {{ type = "category", universe = "employment == 'employed'", nested_in = "occupation_group" }}
hours = {{ type = "integer", min = 1, max = 99, universe = "employment == 'employed'", description = "In a week" }}
weeks = {{ type = "integer", min = 0, max = 52, universe = "age >= 15", description = "Worked last year" }}
commute = {{ type = "integer", min = 0, universe = "employment == 'employed'", description = "Minutes" }}
wage = {{ type = "integer", min = 0, universe = "age >= 15" }}
business = {{ type = "integer", min = 0, universe = "age >= 15" }}
interest = {{ type = "integer", min = 0, universe = "age >= 15" }}
pension = {{ type = "integer", min = 0, universe = "age >= 15" }}
benefits = {{ type = "integer", min = 0, universe = "age >= 15" }}
earnings = {{ type = "integer", derive = "wage + business" }}
income = {{ type = "integer", derive = "wage + business + interest + pension + benefits" }}

[rules]
edits = [
    "age >= 15 or marital == 'never'",
    "age >= 18 or role not in ['head', 'spouse', 'parent']",
    "age >= 21 or education < 'bachelor'",
    "role != 'spouse' or marital in ['married', 'cohabiting']",
    "not (weeks == 0 and wage > 0)",
]

[synthesize]
columns = ["age", "marital", "wage", "tenure"]

[sample]
strata = ["state"]
fraction = 0.1
min_per_stratum = 2

[output]
populations = false
"""
