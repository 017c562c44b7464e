"""A generated table of web analytics: 105 columns, most of them small numbers that seldom change."""

# In each expression h(k) is a hash of the row, u(k) a number from 0 to 1, and of_user(k) and of_page(k) such numbers
# that depend only on the row's user or page. Powers of them make a few values common and many rare.
PRELUDE = """
WITH (k -> cityHash64(number, k)) AS h, (k -> (cityHash64(number, k) % 1000000) / 1e6) AS u,
    toUInt64(pow(u(1), 2) * {rows} / 3) AS person, (k -> (cityHash64(person, k) % 1000000) / 1e6) AS of_user,
    toUInt64(pow(u(2), 4) * {rows} / 2) AS page, (k -> (cityHash64(page, k) % 1000000) / 1e6) AS of_page,
    toUInt64(pow(u(3), 4) * {rows} / 2) AS origin,
    ['погода', 'купить', 'новости', 'flights', 'рецепт', 'online', 'смотреть', 'review', 'квартира', 'cheap', 'фото'] AS words,
    ((n, k) -> words[1 + cityHash64(n, k) % 11]) AS word
"""

MAIN = [
    ("hit_id", "Int64", "h(4) % 9000000000000000000"),
    ("site_id", "Int32", "1 + pow(of_user(5), 6) * 6000"),
    ("user_id", "Int64", "intHash64(person) % 9000000000000000000"),
    ("hit_time", "DateTime('UTC')", "1751328000 + h(6) % (31 * 86400)"),
    ("hit_date", "Date32", "hit_time"),
    ("client_ip", "Int32", "intHash32(if(u(7) < 0.9, intDiv(person, 2), number)) % 2000000000"),
    ("region_id", "Int32", "pow(of_user(8), 5) * 4000"),
    (
        "url",
        "String",
        "concat('https://', if(of_page(9) < 0.0005, 'maps.finder', 'shop'), toString(toUInt32(pow(of_page(10), 3) * 9000)), '.example.com/catalog/', lower(hex(intHash64(page))), '/item?id=', toString(page), repeat('&ref=list', page % 4))",
    ),
    (
        "title",
        "String",
        "if(of_page(11) < 0.1, '', concat(word(intDiv(page, 2), 1), ' ', word(intDiv(page, 2), 2), ' ', toString(intDiv(page, 2)), if(of_page(12) < 0.002, ' Finder ', ' — '), word(intDiv(page, 2), 3), ' ', word(intDiv(page, 2), 4)))",
    ),
    (
        "referer",
        "String",
        "if(u(13) < 0.2, '', concat('http', if(origin % 3 = 0, 's', ''), '://', if(origin % 2 = 0, 'www.', ''), 'from', toString(cityHash64(origin) % (1 + intDiv(origin, 40))), '.example.org/search/', lower(hex(intHash64(origin))), '?page=', toString(origin)))",
    ),
    ("url_hash", "Int64", "cityHash64(url) % 9000000000000000000"),
    ("referer_hash", "Int64", "cityHash64(referer) % 9000000000000000000"),
    (
        "search",
        "String",
        "if(u(14) < 0.13, concat(word(toUInt64(pow(u(15), 3) * {rows} / 8) AS phrase, 1), ' ', word(phrase, 2), ' ', toString(phrase)), '')",
    ),
    ("search_engine", "Int16", "if(search = '', 0, 1 + pow(u(16), 4) * 40)"),
    ("ad_network", "Int16", "if(u(17) < 0.006, 1 + pow(u(18), 3) * 18, 0)"),
    ("phone_maker", "Int16", "if(of_user(19) < 0.06, 1 + pow(of_user(20), 3) * 40, 0)"),
    ("phone_model", "String", "if(phone_maker = 0, '', concat('Model ', toString(toUInt32(pow(of_user(21), 4) * 160))))"),
    ("screen_width", "Int16", "[1366, 1920, 1280, 1024, 1440, 360, 1680, 2560][1 + toUInt8(pow(of_user(22), 2) * 8)]"),
    ("window_width", "Int16", "screen_width - toUInt16(pow(of_user(23), 4) * 300)"),
    ("window_height", "Int16", "500 + pow(of_user(24), 2) * 600"),
    ("traffic_source", "Int16", "toInt16(pow(u(25), 2) * 10) - 1"),
    ("is_refresh", "Int16", "u(26) < 0.07"),
    ("is_link", "Int16", "u(27) < 0.05"),
    ("is_download", "Int16", "u(28) < 0.002"),
    ("is_robot", "Int16", "u(29) < 0.08"),
    ("first_url", "String", "if(u(30) < 0.15, concat('https://start.example.net/', toString(origin)), '')"),
]

# How many more columns there are of each kind. Each gets its own {k}.
OTHERS = [
    (20, "flag", "Int16", "u({k}) < 0.03"),
    (20, "client", "Int16", "pow(of_user({k}), 4) * 50"),
    (12, "timing", "Int32", "if(u({k}) < 0.7, 0, pow(u({k} + 100), 4) * 30000)"),
    (3, "token", "Int64", "if(u({k}) < 0.5, 0, cityHash64(person, {k}) % 9000000000000000000)"),
    (2, "seen", "DateTime('UTC')", "hit_time + h({k}) % 40000"),
    (6, "locale", "String", "concat('l', toString(toUInt32(pow(of_user({k}), 6) * 60)))"),
    (16, "campaign", "String", "if(u({k}) < 0.01, concat('campaign-', toString(toUInt32(pow(u({k} + 100), 3) * 2000))), '')"),
]

COLUMNS = MAIN + [
    (f"{name}_{n}", kind, value.replace("{k}", str(1000 * group + n)))
    for group, (count, name, kind, value) in enumerate(OTHERS, 1)
    for n in range(count)
]
DECLARED = ", ".join(f"{name} {kind}" for name, kind, _ in COLUMNS)
SELECTED = ", ".join(f"CAST({value} AS {kind}) AS {name}" for name, kind, value in COLUMNS)
# ClickHouse runs it, and the same number of rows always gives the same file.
GENERATE = f"""{PRELUDE} SELECT {SELECTED} FROM numbers({{rows}})
INTO OUTFILE '{{path}}' FORMAT Parquet SETTINGS output_format_parquet_row_group_size = 250000"""
