"""The words of meter exports, in the languages of the utilities that write them.

Words are in lower case and without accents. A star stands for any letters, and an underscore
for a space.
"""

import re
import unicodedata
from functools import lru_cache

Words = re.Pattern[str]


@lru_cache(maxsize=4096)
def fold(text: str) -> str:
    """Return a label as plain words: `Zählerstand_Import (kW·h)` is `zahlerstand import kwh`."""
    text = re.sub(r"(?<![^\W_])([kKM])[ _](?=(?:W|[Vv][Aa][Rr])h)|\b(k) (?=W\b)", r"\1\2", text)
    text = re.sub(r"(?<=[a-z]{2})(?=[kM](?:W|VA|[Vv]ar))|(?<=\d)(?=[kKM][Ww])", " ", text)
    text = re.sub(r"(?<=[a-z]{2})(?=[A-Z][a-z]|[A-Z]{2}|L\d)", " ", text)
    text = re.sub("[\u0300-\u036f]", "", unicodedata.normalize("NFKD", text.casefold()))
    text = " ".join(re.findall(r"[^\W_]+", text.replace("ø", "o").replace("ł", "l")))
    for pattern, short in _SPELLINGS:
        text = pattern.sub(short, text)
    return text


_SPELLINGS = [
    (re.compile(pattern), short)
    for pattern, short in (
        (r"\bkilo ?(?=watt|var|volt)", "k"),
        (r"\bmega ?(?=watt|var)", "m"),
        (r"\b([km]?)watts?(?=\b|hour|stunde)", r"\1w"),
        (r"\b(k?)volts?\b", r"\1v"),
        (r"\bквт", "kw"),
        (r"\bквар", "kvar"),
        (r"\b([km]?(?:w|var))(?: ?(?:h|hrs?|hours?|stunden?|ч))\b", r"\1h"),
        (r"\b([km]?(?:w|var))h h\b", r"\1"),  # kWh/h
        (r"\bp u\b|\bper unit\b", "pu"),
    )
]


def _any_of(words: str) -> Words:
    options = [word.replace("*", r"\w*").replace("_", " ") for word in words.split()]
    return re.compile(rf"\b(?:{'|'.join(options)})\b")


TIME = _any_of(
    "time* *time date* *datum* data day *zeit* *tijd* fecha* hora* horodat* heure jour giorno ora "
    "dia tag dag dato tid *tidpunkt aika* *aika pvm czas cas epoch unix ts dt tstp utc period* "
    "interval* start* end from to von bis van tot debut fin hour uur stunde "
    "clock дата время 时间 日時"
)
START = _any_of(
    "start* begin* *beginn from von vanaf debut desde inicio inizio dalle fra fran alku* poczat* "
    "начало ^du ^de_heure ^van van$ ^ab ab$ ^od od$"
)
END = _any_of(
    "end ending ended enddat* endtime endzeit* enduhrzeit *ende until till bis eind* fin fine "
    "hasta fim alle til loppu* slut* stop koniec конец ^au ^a_heure ^to to$ ^tot tot$ ^do$"
)
RECEIVED = _any_of("receiv* receipt arriv* empfang* eingang* ontvang* recu reception recibid*")
BOOKKEEPING = _any_of("revis* updat* creat* modif* insert* export* download* publish* bill*")
HOURS = _any_of("hour hr he hora heure stunde uur ora godzina tunti")
YEAR = _any_of("year yyyy jahr jaar annee ano anno")
MONTH = _any_of("month monat maand mois mes mese")
DAY = _any_of("day tag dag jour dia giorno")
MINUTE = _any_of("minute minuut minuto")
PERIOD = _any_of("period* interval* slot hh sp")
DURATION = _any_of(
    "duration dauer duur duree duracion durata pas resolution resoluutio granularity ^minutes$ "
    "^minuten$ ^minutos$ interval* length"
)
ZONE = _any_of("timezone time_zone tz offset zeitzone tijdzone")
UTC = _any_of("utc gmt")

SUPPLY_POINT = _any_of(
    "ean* mprn mpan mpxn nmi icp esiid esi_id cups pod prm pdl cpe ppe *zahlpunkt* *zaehlpunkt* "
    "malo* *lokation* metering_point* meter_point* service_point* supply_point* malepunkt*"
)
METER = _any_of(
    "meter meters meterid meternum* meterno meternr msn serial* zahler zaehler z*hlern* compteur "
    "contador contatore medidor licznik* mittari* matare maler device* sensor* element* lclid "
    "счетчик"
)
IDENTIFIER = _any_of("id identif* account* customer* client* kunde* anlage* site premise* nr no")
PHASE = _any_of("phase phases fase faza fas vaihe ph фаза")
SIGMA = _any_of(
    "sigma σ std stdev stddev standard_deviation *abweichung *afwijking ecart_type desviacion "
    "desvio deviazione odchylenie uncertainty *unsicherheit onzekerheid incerti*"
)
POWER = _any_of("power energ* *leistung vermogen puissance potencia potenza")
MULTIPLIER = _any_of("multipl* scale scaling factor *faktor ct_ratio sign share weight")
VALUE = _any_of(
    "value* val *wert* waarde valeur valor valore wartosc hodnota arvo varde verdi volume volumen "
    "*menge maara quantity quantite amount reading* read energ* power *leistung vermogen puissance "
    "potencia potenza demand load значение"
)
UNIT = _any_of("unit units uom *einheit eenheid unite unidad* unita enhet yksikko* jednost*")
REGISTER = _any_of(
    "register registre registro type typ tipo direction richtung richting sens flow channel kanal "
    "obis* quantity measure* measurand messgr* grandeur variable parameter metric con_gen"
)
STATUS = _any_of("*status* statut estado stato state")
QUALITY = _any_of("good isgood isvalid *qualit* kwaliteit calidad flag* valid* laatu")
FLAG = re.compile(f"{STATUS.pattern}|{QUALITY.pattern}")
GOOD = _any_of(
    "good* isgood ok *valid valid* *validated gultig *gevalideerd uitgelezen lu raw actual* act "
    "real reel reale read measured gemessen wahr* verified normal no_error no_consumption "
    "geen_verbruik ^a$ ^r$"
)
FAULT = _any_of(
    "bad bad_* not_valid non_valide no_good invalid* missing no_data no_result no_sample no_value "
    r"nodata fault* (?<!no\s)error fail* timeout time[d]?_out offline off_line shutdown shut "
    "scan_off pt_created configure unit_down not_connect* disconnect* out_of_serv* "
    "(?:over|under)_?range comm_lost stale questionable uncertain suspect* ^null$ ^unknown$ "
    "ungultig fehlend fehlt fehler* gestort ongeldig manquant*"
)
ESTIMATED = _any_of(
    "estim* ^est$ substitut* interpol* extrapol* imputed ersatz* geschatzt geschat stimat* arvioitu"
)
_YES = "yes y true 1 x ja wahr waar oui vrai si sí verdadero vero"
_NO = "no n false 0 nein nee falsch onwaar non faux falso"
TRUTHS = dict.fromkeys(_YES.split(), True) | dict.fromkeys(_NO.split(), False)
REMARK = _any_of(
    "note* comment* remark* descri* omschrijving bemerkung* name naam nom nombre address adres* "
    "plan rate"
)
TOTAL = _any_of(
    "total* *total totaal totale sum summe som suma somme gesamt* average mean count rows records"
)
NOT_A_READING = _any_of(
    "*cost* *kosten* cout* *price* *preis* prijs prix precio prezzo charges eur usd gbp pence "
    "cents temp temperat* lampotila humidity weather co2 carbon frequen* hz pf power_factor "
    "cos_phi cosphi apparent schein* kva kvah mva gw gwh thd gas gaz water m3 therms? ccf fund "
    r"fundamental harmonic* vah mvah max maxim* (?<!\d\s)min minim* autocons* self_consum* eigen* "
    "forecast* percent*"
)

EXPORT = _any_of(
    "export* ret inject* injec* inyec* *einspeis* feed_in feedin terug* return* generat* "
    "genera[cdz]* gen produ[ck]* prod *erzeugung* opwek* surplus* received vertid* excedent* "
    "immess* immission* tuotanto oddan* dodavka inmatning sold to_grid reverse capaciti* "
    "kapaziti* lead leading tootmine visszataplal* ^re$ ^solar$ ^pv$ отдача"
)
IMPORT = _any_of(
    "import imports imported importa* offtake afname *bezug* delivered levering soutir* preliev* "
    "prelev* pobor pobran* odber uttag purchased from_grid ^direct$ ^ai$ ^ri$ forward "
    "inducti* indukti* lag lagging прием"
)
USE = _any_of(
    "consum* consom* cons *usage used use *verbrauch* *verbruik* f[oö]rbru[kg]* kulutus zuzycie "
    "tarbimine vetelez* spotreba потребление"
)
NET = _any_of("net netto saldo balance")
# Words whose direction depends on the word they come with: (import, export).
_PAIRS = "ai/ae ae/as ri/re bezug/lieferung in/out del/rec d/r e1/b1 gc/gg"
PAIRS = [pair.split("/") for pair in _PAIRS.split()]
TARIFF = _any_of(
    r"day night dag nacht tag jour nuit peak offpeak shoulder t\d f[123] ht nt hp hc hochtarif "
    "niedertarif normal normaal dal piek laag hoog high low controlled general cl gc "
    r"(?:tarif*|rate)_?\d"
)
CUMULATIVE = _any_of(
    "cumul* kumul* accumul* *stand *standen index odometer counter lifetime register_read* "
    "meter_read* lectura lettura import_register export_register"
)
REACTIVE = _any_of("^ri$ ^re$ react reacti* reakti* blind* reattiv* reativ* bierna")
VOLTAGE = _any_of("voltage* spannung* spanning tension* tensao napiecie напряжение")
CURRENT = _any_of("current courant corriente corrente stromstarke amps? amperes? ток")
NEUTRAL = _any_of("n ^in_a$ neutral* neutre neutro residual earth ground")  # of a current
FILLER = _any_of(
    "electricity tariff active act wirk* real in en of the avg average mean total interval n p q "
    "u i e vm va angle magnitude meter zahler"
)

# Words that tell the code page of a file.
NATIVE_WORDS = ("Дата", "Время", "кВт", "Zużycie", "Wartość", "Spotřeba", "Odběr", "时间", "日時")
