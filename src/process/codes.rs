//! ClickHouse's names and numbers for errors.

use crate::error::{Error, ErrorKind};

const UNKNOWN_EXCEPTION: u32 = 1002;

/// An error that has no name of its own gets one for its kind.
pub(crate) fn name_of(error: &Error) -> &str {
    error.clickhouse_name().unwrap_or(match error.kind() {
        ErrorKind::Invalid => "BAD_ARGUMENTS",
        ErrorKind::Unsupported => "NOT_IMPLEMENTED",
        ErrorKind::Limit => "LIMIT_EXCEEDED",
        ErrorKind::Aborted => "ABORTED",
        ErrorKind::CommitUnknown => "UNKNOWN_STATUS_OF_INSERT",
        ErrorKind::Corrupt => "CORRUPTED_DATA",
        ErrorKind::Storage => "STD_EXCEPTION",
        _ => "UNKNOWN_EXCEPTION",
    })
}

pub(crate) fn code_of(name: &str) -> u32 {
    match name {
        "BAD_ARGUMENTS" => 36,
        "UNKNOWN_FUNCTION" => 46,
        "UNKNOWN_IDENTIFIER" => 47,
        "NOT_IMPLEMENTED" => 48,
        "UNKNOWN_STORAGE" => 56,
        "TABLE_ALREADY_EXISTS" => 57,
        "UNKNOWN_TABLE" => 60,
        "SYNTAX_ERROR" => 62,
        "UNKNOWN_DATABASE" => 81,
        "DATABASE_ALREADY_EXISTS" => 82,
        "UNKNOWN_SETTING" => 115,
        "INCORRECT_DATA" => 117,
        "TOO_MANY_ROWS" => 158,
        "TIMEOUT_EXCEEDED" => 159,
        "READONLY" => 164,
        "CYCLIC_ALIASES" => 174,
        "MULTIPLE_EXPRESSIONS_FOR_ALIAS" => 179,
        "ILLEGAL_AGGREGATION" => 184,
        "SIZES_OF_ARRAYS_DONT_MATCH" => 190,
        "TOO_MANY_SIMULTANEOUS_QUERIES" => 202,
        "AMBIGUOUS_IDENTIFIER" => 207,
        "NOT_AN_AGGREGATE" => 215,
        "QUERY_WITH_SAME_ID_IS_ALREADY_RUNNING" => 216,
        "NO_SUCH_DATA_PART" => 232,
        "ABORTED" => 236,
        "MEMORY_LIMIT_EXCEEDED" => 241,
        "NOT_ENOUGH_SPACE" => 243,
        "CORRUPTED_DATA" => 246,
        "TOO_MANY_PARTS" => 252,
        "INDEX_NOT_USED" => 277,
        "LIMIT_EXCEEDED" => 290,
        "TOO_DEEP_RECURSION" => 306,
        "UNKNOWN_STATUS_OF_INSERT" => 319,
        "SESSION_NOT_FOUND" => 372,
        "SESSION_IS_LOCKED" => 373,
        "QUERY_WAS_CANCELLED" => 394,
        "UNKNOWN_QUERY_PARAMETER" => 456,
        "VIOLATED_CONSTRAINT" => 469,
        "UNKNOWN_POLICY" => 478,
        "UNKNOWN_DISK" => 479,
        "ACCESS_DENIED" => 497,
        "AUTHENTICATION_FAILED" => 516,
        "PROJECTION_NOT_USED" => 584,
        "STD_EXCEPTION" => 1001,
        _ => UNKNOWN_EXCEPTION,
    }
}
