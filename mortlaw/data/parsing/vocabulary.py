"""The words by which people name columns, sexes and units."""

import re
import unicodedata

#: Columns that measure a cell. Every other column but `age` and `width` may be a covariate.
MEASURES = ("deaths", "exposure", "qx", "mx", "lx", "ax", "dx", "Lx", "Tx", "ex")
RATES = ("qx", "mx")
#: Columns that place a cell.
KEYS = ("year", "year_width", "cohort", "sex", "duration", "age", "width")
#: The name of numbers whose heading says only which year or sex they belong to.
UNNAMED = "value"
#: Yearly falls in mortality: the measure of a table that has no other, and else a covariate.
SCALE = "improvement"


def _inverted(spellings: dict[str, str]) -> dict[str, str]:
    return {word: meaning for meaning, words in spellings.items() for word in words.split()}


#: Names that can mean one thing only, as `squeeze` writes them.
SYNONYMS = _inverted(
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

#: Names that may as well be a covariate's, and so count only where the column is needed.
LOOSE = _inverted(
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

#: The columns of individual lives.
LIVES = _inverted(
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

#: Names that stand for `year` only if they hold calendar years.
PERIODS = ("period", "years")

#: Columns in which R's packages mark an open age group, as true or by a label such as "[99,+)".
OPEN_MARKERS = ("openinterval", "openage", "openagegroup", "isopen", "xint", "agelabel")

#: People counted on one day, which are not an exposure unless the user says so.
POPULATION = "population"
#: All that the bare numbers of a file can be.
VALUES = (*MEASURES, SCALE, POPULATION)

#: How a title or the name of a file speaks of each measure.
PHRASES = {
    "qx": r"\bn?q ?\(?x\b|probabilit|死亡[概機]率",
    "mx": r"\bc?m ?\(?x\b|death rates?|central rates?|\brate\$",
    "lx": r"\bl ?\(?x\b|survivors",
    "deaths": r"\bc?deaths\b(?! per)|\bdxt\b|死亡(人数|人數|数|數)",
    "exposure": r"\bc?exposures?\b|exposed to risk|person.years|\bext\b|\bpop\$",
    POPULATION: r"\bpopulation size|^population\b|人口",
    SCALE: r"(?<!with )(?<!without )\bimprovement|projection scale|\bscale (mp|aa|bb|g2)\b",
}

#: What files write for a missing number.
MISSING = (
    *("", ".", "..", "...", ":", "-", "--", "na", "n/a", "n.a.", "nan", "null", "none"),
    *("#n/a", "#div/0!", "#value!", "#ref!", "#num!", "#name?"),
)

#: Rows that are no data.
TOTAL = r"(grand|sub)?total\w*|tot|sum|all(ages)?|insgesamt|[合总總小]?[计計]|[总總][数數]"
NO_AGE = rf"{TOTAL}|unk(nown)?|notstated|ns|不[详詳]"
FOOTNOTE = re.compile(r" *(?!#[A-Z/0]+[!?]?$)(#(?!\d)|[*†©注註]|(?i:source|note)s?\b|[资資]料)")

#: Names that actuaries give to qx and demographers to mx.
EITHER_RATE = ("rate", "rates", "mortality", "mortalityrate", "mortalityrates", "死亡率")

SEXES = _inverted(
    {
        "male": "male males men boys männer männlich homme hommes hombres 男 男性",
        "female": "female females women girls frauen weiblich femme femmes mujeres 女 女性",
        "total": "total both bothsexes all persons 合计 合計 总计 總計 小计 小計 計 两性 兩性",
    }
)
#: More of them, which count in a heading but leave a user's own labels as they are.
SEXES_IN_HEADINGS = SEXES | _inverted(
    {
        "male": "varones homens uomini maschi mannen mænd män menn miehet mężczyźni muži мужчины",
        "female": "mulheres donne femmine vrouwen kvinder kvinnor kvinner naiset kobiety ženy "
        "женщины",
        "total": "insgesamt ensemble totale totaal ambossexos",
    }
)
INITIALS = {"m": "male", "f": "female", "w": "female", "t": "total", "b": "total"}

#: The Chinese words above, by which a file's encoding is recognised.
CHINESE = tuple(word for word in (*SYNONYMS, *LOOSE, *SEXES) if word >= "\u4e00")

_POWER = r"10{1,2}[ ,.']?000|1[ ,.']?000(?:[ ,.']?000)?|100k|100"
_LIVES = r"(?: (?:lives|people|population|person.years|persons))?"
_PER = rf"(?:\bper ?|/ ?|每)({_POWER}|thousand|mille|cent)(?![a-z\d]){_LIVES}|(%|‰)"
_TIMES = rf"^({_POWER}) ?[*\u00d7]? ?(?=n?[qm][ _(]?x)|(?:[*\u00d7]|\bx) ?({_POWER})\b"
_NAMED = {"thousand": 1e3, "mille": 1e3, "‰": 1e3, "cent": 100.0, "%": 100.0, "100k": 1e5}
THOUSANDS = r"(?:\bin )?(?:\bthousands\b|'000s?\b|\b1?,?000s\b|千人)"


def clean(text: object) -> str:
    """Undo what typing and typesetting vary: character widths, dashes and spaces."""
    plain = unicodedata.normalize("NFKC", str(text))
    plain = re.sub("[\u2010-\u2015\u2212]", "-", re.sub("[\0\u200b\ufeff]", "", plain))
    return " ".join(plain.split())


def squeeze(text: object) -> str:
    """Keep only the letters and digits, in lower case."""
    return re.sub(r"[\W_]", "", clean(text).lower())


def split_per(text: str) -> tuple[str, float | None]:
    """Take a rate's unit out of a heading: "qx per 1,000" gives "qx " and 1000."""
    if not (match := re.search(f"{_PER}|{_TIMES}", text, re.IGNORECASE)):
        return text, None
    unit = next(group for group in match.groups() if group).lower()
    return text.replace(match[0], ""), _NAMED.get(unit) or float(re.sub(r"\D", "", unit))


def sex_in(title: str) -> str | None:
    """Return the one sex that a title speaks of, if it speaks of one."""
    text = clean(title).lower()
    if (whole := SEXES_IN_HEADINGS.get(squeeze(text))) or "both sexes" in text:
        return whole or "total"
    words = re.findall(r"[男女]|[a-zà-ÿ]+", text)
    named = {SEXES[word] for word in words if word in SEXES} - {"total"}
    blended = re.search(r"\d ?% ?(fe)?male|blend|unisex", text)
    return named.pop() if len(named) == 1 and not blended else None
