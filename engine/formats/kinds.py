"""What kind of file this is, by its first bytes and then by its name."""

from pathlib import Path

VIDEOS = ".mp4 .m4v .mov .avi .mkv .webm .mpg .mpeg .wmv .flv .ogv .ts .mts .gif .y4m".split()  # noqa: SIM905
ENVI_DATA = "", ".img", ".dat", ".raw", ".bsq", ".bil", ".bip", ".bin", ".hyspex", ".cube"
ZARR_MARKERS = "zarr.json", ".zarray", ".zgroup"
TIFF_SIGNATURES = b"II*\0", b"MM\0*", b"II+\0", b"MM\0+"
_SIGNATURES = {
    **dict.fromkeys(TIFF_SIGNATURES, ".tif"),
    b"\x93NUMPY": ".npy", b"\x89HDF": ".h5", b"MATLAB": ".mat", b"CDF\x01": ".cdf", b"CDF\x02": ".cdf",
    b"CDF\x05": ".cdf", b"%%MatrixMarket": ".mtx",
    b"PAR1": ".parquet", b"ARROW1": ".feather", b"FEA1": ".feather", b"GRIB": ".grib",
    b"SIMPLE  =": ".fits", b"\x0e\x03\x13\x01": ".hdf4", b"SQLite format": ".sqlite", b"%PDF": ".pdf",
    b"\x80\x02": ".pkl", b"\x80\x03": ".pkl", b"\x80\x04": ".pkl", b"\x80\x05": ".pkl", b"Obj\x01": ".avro",
    b"$FL2": ".sav", b"<stata_dta>": ".dta", b"\x89PNG": ".png", b"\xff\xd8\xff": ".png", b"ZISRAW": ".czi",
}  # fmt: skip
_ALIASES = {
    ".hdf5": ".h5", ".nc": ".h5", ".nc4": ".h5", ".h5ad": ".h5", ".fit": ".fits", ".fts": ".fits",
    ".tiff": ".tif", ".arrow": ".feather", ".pickle": ".pkl",
    ".joblib": ".pkl", ".pth": ".pt", ".grb": ".grib", ".grib2": ".grib", ".rdata": ".rds", ".rda": ".rds",
    ".jsonl": ".json", ".jpg": ".png", ".jpeg": ".png", ".bmp": ".png",
}  # fmt: skip
_UNSIGNED = (  # the names of text, spreadsheets and archives, which _SIGNATURES does not tell apart
    ".csv", ".tsv", ".tab", ".txt", ".data", ".xlsx", ".xls", ".ods", ".npz", ".zip", ".gz", ".bz2", ".xz", ".zst",
)  # fmt: skip
UNREAD = {
    ".grib": "GRIB", ".hdf4": "HDF4", ".sqlite": "SQLite", ".pdf": "PDF", ".avro": "Avro",
    ".sav": "SPSS", ".dta": "Stata", ".sas7bdat": "SAS", ".rds": "R data", ".json": "JSON", ".orc": "ORC",
    ".dcm": "DICOM", ".czi": "Zeiss CZI", ".nd2": "Nikon ND2", ".mrc": "MRC", ".edf": "EDF", ".wav": "WAV audio",
    ".xml": "XML", ".docx": "Word", ".safetensors": "safetensors", ".png": "single-picture",
    ".pkl": "Python pickle (loading one can run code)", ".pt": "PyTorch pickle (loading one can run code)",
}  # fmt: skip


def parquet_parts(folder: Path) -> list[Path]:
    found = [p for p in folder.rglob("*") if p.suffix in (".parquet", ".parq", ".pq") and p.is_file()]
    return [p for p in found if not any(part[0] in "._" for part in p.relative_to(folder).parts)]


def envi_header(path: Path) -> Path | None:
    """The ENVI header that this file is, or that stands beside it under its name."""
    suffixes = (".hdr", ".HDR")
    for header in (path, *(named for s in suffixes for named in (path.with_suffix(s), Path(f"{path}{s}")))):
        if header.suffix in suffixes and header.is_file():
            with header.open("rb") as file:
                if file.read(4) == b"ENVI":
                    return header
    return None


def is_plainly_not_envi(path: Path) -> bool:
    """Whether its name or its first bytes are another format's, so that no header need be asked for."""
    if path.suffix.lower() in ENVI_DATA:
        return False
    with path.open("rb") as file:
        return path.suffix.lower() in _UNSIGNED or file.read(16).startswith(tuple(_SIGNATURES))


def kind_of(path: Path) -> str:
    """The usual suffix of that kind, or "folder". A format that we know and do not read is refused by name."""
    if path.is_dir():
        if any((path / name).exists() for name in ZARR_MARKERS):
            return ".zarr"
        return ".parquet" if parquet_parts(path) else "folder"
    with path.open("rb") as file:
        head = file.read(132)
    suffix = ".dcm" if head[128:] == b"DICM" else Path(path.name.lower().removesuffix(".gz")).suffix
    # ENVI's values begin at the first byte, and could look like any signature.
    named = suffix in (*ENVI_DATA, ".hdr") or (suffix not in (".tif", ".tiff") and Path(f"{path}.hdr").exists())
    if named and envi_header(path):
        return ".envi"
    kind = next((kind for start, kind in _SIGNATURES.items() if head.startswith(start)), _ALIASES.get(suffix, suffix))
    if kind in UNREAD:
        raise ValueError(
            f"it is a {UNREAD[kind]} file, and not a text table or another format that splitspcp reads; "
            "convert it to NetCDF, .npy, TIFF or CSV"
        )
    return kind
