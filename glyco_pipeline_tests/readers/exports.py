"""Small invented exports of pumps and apps, and the containers that they come in."""
# ruff: noqa: E501

import io
import json
import zipfile
from datetime import datetime, timedelta
from xml.sax.saxutils import escape

from glyco_pipeline.readers.folders import read_folder
from glyco_pipeline.readers.options import Reading

GLOOKO_TITLE = "Name:Givenname Familyname,Date Range:2025-03-14 - 2025-03-14\n"
GLOOKO = {
    name: GLOOKO_TITLE + text
    for name, text in {
        "cgm_data_1.csv": """\
Timestamp,CGM Glucose Value (mg/dl),Serial Number
2025-03-14 12:00,2001,SERIAL0000
2025-03-14 08:05,1,SERIAL0000
2025-03-14 08:00,120,SERIAL0000
2025-03-14 07:55,118,SERIAL0000
""",
        "bg_data_1.csv": """\
Timestamp,Glucose Value (mg/dl),Manual Reading,Serial Number
2025-03-14 08:02,131,M,SERIAL0000
""",
        "alarms_data_1.csv": "Timestamp,Alarm/Event,Serial Number\n2025-03-14 08:02,Low,SERIAL0000\n",
        "cgm_carbs_data_1.csv": "Timestamp,Carbs (g),Serial Number\n",
        "Insulin data/bolus_data_1.csv": """\
Timestamp,Insulin Type,Blood Glucose Input (mg/dl),Carbs Input (g),Carbs Ratio,\
Insulin Delivered (U),Initial Delivery (U),Extended Delivery (U),Serial Number
2025-03-14 11:00,Dual,0,0,10,5,2,3,SERIAL0000
2025-03-14 08:10,Normal,131,40,10,4,,,SERIAL0000
""",
        "Insulin data/basal_data_1.csv": """\
Timestamp,Insulin Type,Duration (minutes),Percentage (%),Rate,Insulin Delivered (U),Serial Number
2025-03-14 11:00,Scheduled,60,,2,1.5,SERIAL0000
2025-03-14 09:00,Suspend,30,,,,SERIAL0000
2025-03-14 08:00,Scheduled,120,,1,,SERIAL0000
""",
        "Manual data/manual_insulin_data_1.csv": """\
Timestamp,Name,Value,Insulin Type
2025-03-14 22:00,Tresiba,18,
2025-03-14 10:00,Pen,2,Rapid-acting
2025-03-14 10:30,Pen,7,Mix
""",
    }.items()
}

TANDEM = """\
Tandem Diabetes Care Inc.
Patient Name, Givenname Familyname
Patient DOB, 1900-01-31

DeviceType,SerialNumber,Description,EventDateTime,Readings (CGM / BGM)
"Pump","SERIAL0000","EGV","2025-03-14T08:00:00","120",
"Pump","SERIAL0000","BG","2025-03-14T08:02:00","131",
"Pump","SERIAL0000","EGV","2025-03-14T08:15:00","126",

Type,EventID,EventDateTime,IOB
"IOB","81","2025-03-14T08:00:19","13.24"

Device Type,Serial Number,Event Date Time,Commanded Basal Dose (units of insulin)
Pump,SERIAL0000,2025-03-14T08:00:00,0.1
Pump,SERIAL0000,2025-03-14T08:05:00,0.05

Type,CompletionDateTime,InsulinDelivered,FoodDelivered,BolexStartDateTime,\
BolexCompletionDateTime,BolexInsulinDelivered,Duration,CarbSize
Bolus,2025-03-14T08:10:00,2,4,2025-03-14T08:11:00,2025-03-14T09:11:00,1.5,120,40
Bolus,,,1,2025-03-14T10:00:00,2025-03-14T10:30:00,1,30,0
"""

# Five hours behind UTC. One device gives no local time.
TIDEPOOL_RECORDS = [
    {"time": f"2025-03-14T{clock}:00.000Z", "uploadId": "u", "deviceId": "SERIAL0000", **fields}
    for clock, fields in [
        ("13:00", {"type": "cbg", "value": 5.5, "units": "mmol/L", "timezoneOffset": -300}),
        ("13:05", {"type": "cbg", "value": 6, "units": "mmol/L"}),
        ("13:10", {"type": "cbg", "value": 2.16, "units": "mmol/L", "annotations": [{"code": "bg/out-of-range"}]}),
        ("13:02", {"type": "smbg", "value": 7, "units": "mmol/L", "deviceTime": "2025-03-14T08:02:00"}),
        ("13:00", {"type": "basal", "deliveryType": "scheduled", "rate": 1.2, "duration": 300_000}),
        ("13:05", {"type": "basal", "deliveryType": "suspend", "duration": 300_000, "suppressed": {"rate": 9}}),
        ("14:00", {"type": "bolus", "normal": 1, "expectedNormal": 9, "extended": 2, "duration": 3_600_000}),
        ("14:00", {"type": "wizard", "carbInput": 30, "bolus": "1234"}),
        ("15:00", {"type": "food", "nutrition": {"carbohydrate": {"net": 12, "units": "grams"}}}),
        ("16:00", {"type": "insulin", "dose": {"total": 20}, "formulation": {"simple": {"actingType": "long"}}}),
    ]
]  # fmt: skip
TIDEPOOL = json.dumps(TIDEPOOL_RECORDS, indent=1)

XDRIP = """\
DAY;TIME;UDT_CGMS;BG_LEVEL;CH_GR;BOLUS;REMARK
14.03.2025;08:00;120;;;;
14.03.2025;08:05;124;;;;
14.03.2025;08:02;;131;;;
14.03.2025;08:10;;;40;4;Givenname ate
and rested
14.03.2025;22:00;;;;18;Lantus
"""
EVERSENSE = """\
EventDateStr,EventTimeStr,Value,UnitMeasureVal,SensorID
14-March-2025,12:05 PM,6.0,mmol/L,SERIAL0000
14-March-2025,12:00 PM,5.5,mmol/L,SERIAL0000
"""
JUGGLUCO = """\
Sensorid\tnr\tUnixTime\tYYYY-mm-ddTHH:MM:SS\tTZ\tMin\tmg/dL
SERIAL0000\t0\t1741935600\t2025-03-14T08:00:00\t1\t60\t120
SERIAL0000\t1\t1741935900\t2025-03-14T08:05:00\t1\t65\t124
"""
DIASEND = {
    "Name and glucose": [
        *(["Givenname Familyname"], ["14/03/2025 to 15/03/2025"], []),
        *(["Time", "mmol/L"], ["14/03/2025 08:02", 7]),
    ],
    "CGM": [[], ["Time", "mmol/L"], ["14/03/2025 08:00", 5.5], ["14/03/2025 08:05", 6]],
    "Insulin use and carbs": [
        [
            *("Time", "Basal Amount (U/h)", "Bolus Type", "Bolus Volume (U)"),
            *("Immediate Volume (U)", "Extended Volume (U)", "Duration (min)", "Carbs(g)", "Notes"),
        ],
        ["14/03/2025 00:00", 1.2],
        ["14/03/2025 08:10", "", "Combination", 5, 2, 3, 90, 40, "Givenname"],
    ],
    "Insulin pump settings": [["Active basal program", 1]],
}


def health_record(kind, clock, value, unit, until=None, app="Givenname's Phone", **metadata):
    entries = "".join(f'<MetadataEntry key="{k}" value="{v}"/>' for k, v in metadata.items())
    return (
        f'<Record type="HKQuantityTypeIdentifier{kind}" sourceName="{app}" unit="{unit}" '
        f'startDate="2025-03-14 {clock}:00 +0100" endDate="2025-03-14 {until or clock}:00 +0100" '
        f'value="{value}">{entries}</Record>\n'
    )


APPLE_HEALTH = "".join(
    [
        '<?xml version="1.0"?>\n<!DOCTYPE HealthData [\n<!ATTLIST Record type CDATA #REQUIRED>\n]>\n',
        '<HealthData>\n<Me HKCharacteristicTypeIdentifierDateOfBirth="1900-01-31"/>\n',
        health_record("BloodGlucose", "08:00", 120, "mg/dL"),
        health_record("BloodGlucose", "08:05", 6, "mmol&lt;180.15588&gt;/L"),
        health_record("BloodGlucose", "08:10", 110, "mg/dL"),
        health_record("BloodGlucose", "08:02", 131, "mg/dL", HKWasUserEntered=1),
        health_record("BloodGlucose", "09:00", 150, "mg/dL", app="Meter"),
        health_record("HeartRate", "08:00", 64, "count/min"),
        health_record("InsulinDelivery", "08:00", 0.5, "IU", "08:30", HKInsulinDeliveryReason=1),
        health_record("InsulinDelivery", "08:10", 4, "IU", HKInsulinDeliveryReason=2),
        health_record("InsulinDelivery", "22:00", 18, "IU", HKInsulinDeliveryReason=1),
        health_record("InsulinDelivery", "23:00", 9, "IU"),
        health_record("DietaryCarbohydrates", "08:10", 40, "g"),
        "</HealthData>\n",
    ]
)

NIGHTSCOUT_PROFILE = json.dumps(
    [
        {
            "startDate": "2025-03-01T00:00:00.000Z",
            "defaultProfile": "Usual",
            "store": {
                "Usual": {
                    "timezone": "Europe/Berlin",
                    "basal": [{"time": "00:00", "value": 1}, {"time": "03:00", "value": "2"}],
                },
                "Ill": {"timezone": "Europe/Berlin", "basal": [{"time": "00:00", "value": 3}]},
            },
        }
    ],
    indent=1,
)

TABLES = {
    "cgm_data_1.csv": GLOOKO["cgm_data_1.csv"],
    "basal_data_1.csv": GLOOKO["Insulin data/basal_data_1.csv"],
    "bolus_data_1.csv": GLOOKO["Insulin data/bolus_data_1.csv"],
    "tandem.csv": TANDEM,
    "xdrip.csv": XDRIP,
    "eversense.csv": EVERSENSE,
    "juggluco.tsv": JUGGLUCO,
}
FILES = {**TABLES, "tidepool.json": TIDEPOOL, "export.xml": APPLE_HEALTH}


def zipped(files, method=zipfile.ZIP_DEFLATED):
    content = io.BytesIO()
    with zipfile.ZipFile(content, "w") as archive:
        for name, text in files.items():
            archive.writestr(zipfile.ZipInfo(name), text, method)
    return content.getvalue()


def _cell(value):
    if isinstance(value, datetime):
        return f'<c s="1"><v>{(value - datetime(1899, 12, 30)) / timedelta(days=1):.9f}</v></c>'
    if isinstance(value, str):
        return f'<c t="inlineStr"><is><t>{escape(value)}</t></is></c>'
    return f"<c><v>{value}</v></c>"


def workbook_parts(sheets):
    """The least that makes an xlsx file, from rows by sheet title."""
    titles = dict(enumerate(sheets, 1))
    listed = "".join(f'<sheet name="{t}" sheetId="{n}" r:id="r{n}"/>' for n, t in titles.items())
    links = "".join(
        f'<Relationship Id="r{n}" Type="http://schemas.openxmlformats.org/officeDocument/2006/'
        f'relationships/worksheet" Target="worksheets/sheet{n}.xml"/>'
        for n in titles
    )
    parts = {
        "_rels/.rels": '<Relationships><Relationship Id="r" Type="http://schemas.openxmlformats.org/'
        'officeDocument/2006/relationships/officeDocument" Target="xl/workbook.xml"/></Relationships>',
        "xl/workbook.xml": f'<workbook xmlns:r="r"><sheets>{listed}</sheets></workbook>',
        "xl/_rels/workbook.xml.rels": f"<Relationships>{links}</Relationships>",
        "xl/styles.xml": '<styleSheet><cellXfs><xf numFmtId="0"/><xf numFmtId="22"/></cellXfs></styleSheet>',
    }
    for number, rows in enumerate(sheets.values(), 1):
        body = "".join(f"<row>{''.join(map(_cell, row))}</row>" for row in rows)
        parts[f"xl/worksheets/sheet{number}.xml"] = (
            f"<worksheet><sheetData>{body}</sheetData></worksheet>"
        )
    return parts


def workbook(sheets):
    return zipped(workbook_parts(sheets))


def write_files(folder, files):
    for name, content in files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_bytes(content if isinstance(content, bytes) else content.encode())


def read_files(folder, files, **options):
    """Write these files and read the folder: recordings by patient, and what was set aside."""
    write_files(folder, files)
    recordings, set_aside = read_folder(folder, Reading(**options))
    return {one.patient_id: one for one in recordings}, [str(error) for error in set_aside]
