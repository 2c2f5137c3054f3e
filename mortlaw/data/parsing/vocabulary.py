"""The standard column names, and the words that people use for columns, sexes and units.

The tables of words are looked up with text that `squeeze` has normalised. To recognise a new
heading, add its squeezed form to `SYNONYMS`, or to `LOOSE` if it could also name a covariate.
"""

import re
import unicodedata

#: The columns that hold measurements. Any other column, except `age` and `width`, is a covariate.
MEASURES = ("deaths", "exposure", "qx", "mx", "lx", "ax", "dx", "Lx", "Tx", "ex")
#: The measures that are rates, and so may be given per 1,000 or in per cent.
RATES = ("qx", "mx")
#: The standard columns that identify a row of a table.
KEYS = ("year", "year_width", "cohort", "sex", "duration", "age", "width")
#: The name for the numbers of a wide table whose headings give only a year or a sex.
UNNAMED = "value"
#: The column of annual rates of mortality improvement. Beside any measure, it is a covariate.
IMPROVEMENT = "improvement"


def _meaning_by_word(spellings: dict[str, str]) -> dict[str, str]:
    """Map each word to its meaning, given each meaning's words separated by spaces."""
    return {word: meaning for meaning, words in spellings.items() for word in words.split()}


def _words(text: str) -> frozenset[str]:
    """Return the words of a text, which spaces separate."""
    return frozenset(text.split())


#: Headings that have only one meaning, with their standard names.
SYNONYMS = _meaning_by_word(
    {
        "age": "ages agegroup agegroups agegrp ageband ageclass ageinterval agerange agex exactage "
        "attainedage ageyears ageinyears agelastbirthday alter edad âge età idade leeftijd alder "
        "ålder ikä wiek věk возраст 年龄 年齡 年齢 年龄组 年齡組 年齡別 年龄别",
        "width": "ageint agespan agegrpspan agewidth",
        "year": "yr calendaryear jahr année año 年 年份 年度 年別 西元年",
        "cohort": "birthcohort birthyear yearofbirth 出生年 出生年份",
        "sex": "gender geschlecht sexe sexo 性别 性別",
        "deaths": "death numberofdeaths noofdeaths ndeaths deathcount deathcounts observeddeaths "
        "actualdeaths décès sterbefälle defunciones 死亡 死亡数 死亡數 死亡人数 死亡人數 "
        "死亡人口 死亡者数",
        "exposure": "exposures exposuretorisk exposedtorisk centralexposure personyears pyears "
        "pyrs 暴露数 暴露數 人年",
        "qx": "probabilityofdeath probabilityofdying deathprobability deathprobabilities "
        "死亡概率 死亡機率",
        "mx": "centraldeathrate centraldeathrates centralrate centralmortalityrate 中心死亡率 "
        "中央死亡率",
        "lx": "survivors numbersurviving numberoflives 生存数 生存數 尚存人数",
    }
)

#: Headings that could also name a covariate. They get these standard names only if the table would
#: otherwise lack that column.
LOOSE = _meaning_by_word(
    {
        "age": "x",
        "deaths": "d died events",
        "exposure": "population pop populationsize midyearpopulation atrisk e n py 人口 人口数 "
        "人口數 平均人口 年中人口 年中人口數 年中人口数",
        "qx": "q",
        "mx": "m deathrate deathrates",
        "lx": "l",
    }
)

#: The headings of individual lives, with their standard names.
LIVES = _meaning_by_word(
    {
        "entry": "entry enter entryage ageatentry ageentry agein",
        "exit": "exit exitage ageatexit ageexit ageout",
        "birth": "birth born dob dateofbirth birthdate",
        "start": "start startdate entrydate dateofentry",
        "end": "end enddate exitdate dateofexit",
        "died": "died death dead event dod dateofdeath deathdate",
        "sex": "sex gender",
    }
)

#: Further headings of lives. They get these standard names only if no other column has them.
LOOSE_LIVES = _meaning_by_word(
    {
        "birth": "datebirth dateborn birthdt dtbirth bidate bdate memberdob geburtsdatum "
        "datedenaissance datenaissance fechadenacimiento geboortedatum 出生日期",
        "end": "termdate terminationdate dateoftermination dateterminated dateofleaving "
        "leavingdate dateleft dateceased ceasedate cessationdate exdate exitdt enddt dateexit "
        "dateout dox",
        "died": "deceased isdead deathflag deathindicator datedeath datedied deathdt dtdeath "
        "sterbedatum todesdatum datededécès 死亡日期",
    }
)
#: Headings of a date that is the entry, if the lives have no `start`. The column keeps its name.
ENTRY_DATES = _words(
    "issuedate dateofissue issdate issuedt issued issue policyissuedate datecommenced "
    "commencementdate dateofcommencement commenced commencement inceptiondate effectivedate "
    "policydate policystartdate hiredate datehired dateofhire joindate joiningdate datejoined "
    "dateofjoining joined enrolmentdate enrollmentdate dateenrolled retirementdate "
    "dateofretirement dateretired pensionstartdate purchasedate admissiondate diagnosisdate "
    "dateofdiagnosis dgdate dateentry dateentered datein entrydt startdt begindate doe "
    "eintrittsdatum"
)
#: Headings of an age that is the entry, if the lives have no `entry`. The column keeps its name.
ENTRY_AGES = _words(
    "issueage ageatissue issage selectage ageatselection startage agestart ageatstart hireage "
    "ageathire joinage ageatjoining ageatenrolment ageatenrollment ageatcommencement "
    "ageatadmission ageatdiagnosis dgage baselineage ageatbaseline ageatpurchase eintrittsalter"
)
#: Headings of the date or the age at which a policy was issued, or a life was selected.
ISSUE_NAMES = _words(
    "issuedate dateofissue issdate issuedt issued issue policyissuedate issueage ageatissue "
    "issage selectage ageatselection"
)
#: Headings of a column that identifies a life.
ID_NAMES = _words(
    "id lifeid memberid personid subjectid patientid memberno membernumber policyid policyno "
    "policynumber polnum"
)

#: Headings that mean `year` only if the column holds calendar years.
PERIODS = ("period", "years")

#: Headings of the columns in which R packages mark an open age group, as true or as "[99,+)".
OPEN_MARKERS = ("openinterval", "openage", "openagegroup", "isopen", "xint", "agelabel")

#: The name for a population counted on one date. It is not an exposure unless the user says so.
POPULATION = "population"
#: The possible meanings of numbers in a file whose headings do not name their measure.
VALUES = (*MEASURES, IMPROVEMENT, POPULATION)

#: For each measure, a pattern that finds it in a table's title or a file's name.
PHRASES = {
    "qx": r"\bn?q ?\(?x\b|probabilit|死亡[概機]率",
    "mx": r"\bc?m ?\(?x\b|death rates?|central rates?|\brate\$",
    "lx": r"\bl ?\(?x\b|survivors",
    "deaths": r"\bc?deaths\b(?! per)|\bdxt\b|死亡(人数|人數|数|數)",
    "exposure": r"\bc?exposures?\b|exposed to risk|person.years|\bext\b|\bpop\$",
    POPULATION: r"\bpopulation size|^population\b|人口",
    IMPROVEMENT: r"(?<!with )(?<!without )\bimprovement|projection scale|\bscale (mp|aa|bb|g2)\b",
}

#: The texts, in lower case, that mean a missing number in a file.
MISSING = (
    *("", ".", "..", "...", ":", "-", "--", "na", "n/a", "n.a.", "nan", "null", "none"),
    *("#n/a", "#div/0!", "#value!", "#ref!", "#num!", "#name?"),
)

#: A pattern for the squeezed label of a row of totals.
TOTAL = r"(grand|sub)?total\w*|tot|sum|all(ages)?|insgesamt|[合总總小]?[计計]|[总總][数數]"
#: A pattern for the squeezed label of a row of totals or of unknown ages.
NO_AGE = rf"{TOTAL}|unk(nown)?|notstated|ns|不[详詳]"
#: The start of a footnote or a comment. A spreadsheet's error, such as #N/A, does not match.
FOOTNOTE = re.compile(r" *(?!#[A-Z/0]+[!?]?$)(#(?!\d)|[*†©注註]|(?i:source|note)s?\b|[资資]料)")

#: Ambiguous headings, which actuaries use for qx and demographers for mx.
EITHER_RATE = ("rate", "rates", "mortality", "mortalityrate", "mortalityrates", "死亡率")

#: Words for the sexes, with their standard labels.
SEXES = _meaning_by_word(
    {
        "male": "male males men boys männer männlich homme hommes hombres 男 男性",
        "female": "female females women girls frauen weiblich femme femmes mujeres 女 女性",
        "total": "total both bothsexes all persons 合计 合計 总计 總計 小计 小計 計 两性 兩性",
    }
)
#: Words for the sexes in headings and titles. The extra words are not relabelled within a column.
SEXES_IN_HEADINGS = SEXES | _meaning_by_word(
    {
        "male": "varones homens uomini maschi mannen mænd män menn miehet mężczyźni muži мужчины",
        "female": "mulheres donne femmine vrouwen kvinder kvinnor kvinner naiset kobiety ženy "
        "женщины",
        "total": "insgesamt ensemble totale totaal ambossexos",
    }
)
#: English initials for the sexes, with their standard labels. B is for both.
INITIALS = {"m": "male", "f": "female", "w": "female", "t": "total", "b": "total"}

#: The Chinese words in the tables above. Finding one in a decoded file confirms its encoding.
CHINESE = tuple(word for word in (*SYNONYMS, *LOOSE, *SEXES) if word >= "\u4e00")

#: A power of ten in a unit, such as 100, 1,000 or 100k.
_POWER_OF_TEN = r"10{1,2}[ ,.']?000|1[ ,.']?000(?:[ ,.']?000)?|100k|100"
#: An optional noun after that number, as in "per 1,000 lives".
_OF_LIVES = r"(?: (?:lives|people|population|person.years|persons))?"
#: A unit written as a divisor, such as "per 1,000", "/1000" or "%".
_PER = rf"(?:\bper ?|/ ?|每)({_POWER_OF_TEN}|thousand|mille|cent)(?![a-z\d]){_OF_LIVES}|(%|‰)"
#: A unit written as a multiplier, such as "1000qx" or "x 1000".
_TIMES = (
    rf"^({_POWER_OF_TEN}) ?[*\u00d7]? ?(?=n?[qm][ _(]?x)|(?:[*\u00d7]|\bx) ?({_POWER_OF_TEN})\b"
)
#: The values of the units that are not written in digits alone.
_NAMED_UNITS = {"thousand": 1e3, "mille": 1e3, "‰": 1e3, "cent": 100.0, "%": 100.0, "100k": 1e5}
#: A pattern for a remark that counts are in thousands, such as "in thousands" or "'000".
THOUSANDS = r"(?:\bin )?(?:\bthousands\b|'000s?\b|\b1?,?000s\b|千人)"


def clean(text: object) -> str:
    """Return text with its full-width characters, dashes and spaces in their ordinary forms.

    Invisible characters are removed, and each run of white space becomes one space.
    """
    normal = unicodedata.normalize("NFKC", str(text))
    normal = re.sub("[\0\u200b\ufeff]", "", normal)
    normal = re.sub("[\u2010-\u2015\u2212]", "-", normal)
    return " ".join(normal.split())


def squeeze(text: object) -> str:
    """Return only the letters and digits of a text, in lower case: "agegroup" for "Age_Group"."""
    return re.sub(r"[\W_]", "", clean(text).lower())


def split_per(text: str) -> tuple[str, float | None]:
    """Split a heading into the rest and its unit, or None: "qx per 1,000" gives "qx " and 1000."""
    match = re.search(f"{_PER}|{_TIMES}", text, re.IGNORECASE)
    if not match:
        return text, None
    unit = next(group for group in match.groups() if group).lower()
    per = _NAMED_UNITS[unit] if unit in _NAMED_UNITS else float(re.sub(r"\D", "", unit))
    return text.replace(match[0], ""), per


def sex_from_title(title: str) -> str | None:
    """Return "male", "female" or "total" if a title names exactly that, and otherwise None."""
    text = clean(title).lower()
    if sex := SEXES_IN_HEADINGS.get(squeeze(text)):
        return sex
    if "both sexes" in text:
        return "total"
    words = re.findall(r"[男女]|[a-zà-ÿ]+", text)
    sexes = {SEXES[word] for word in words if word in SEXES} - {"total"}
    # A table that is "80% male" blends the rates of both sexes.
    is_blend = re.search(r"\d ?% ?(fe)?male|blend|unisex", text)
    return sexes.pop() if len(sexes) == 1 and not is_blend else None
