//! The names that a user's function cannot have.
//!
//! The list never grows: a program may have given its own function a name that was free then. Its function comes first.

use super::Aggregate;

/// In lower case.
const RESERVED: &str = "
    abs acos adddays addhours addminutes addmonths addquarters addseconds addweeks addyears and any anylast
    anysimplestateif argmax argmin array arrayall arrayavg arrayconcat arraycount arraydistinct arrayelement
    arrayenumerate arrayexists arrayfilter arrayfirst arrayfirstindex arraylast arraymap arraymax arraymin
    arrayreverse arrayreversesort arrayslice arraysort arraystringconcat arraysum arrayuniq
    arraywithconstant arrayzip asin assumenotnull atan avg bitand bitor bitshiftleft bitshiftright bitxor
    cast cbrt ceil ceiling char_length cityhash64 coalesce concat cos cosinedistance count current_date
    current_timestamp cutquerystring date date_diff date_trunc datediff datetrunc day distancel2 divide
    domain domainwithoutwww empty endswith equals exp exp2 extract extractall extracturlparameter
    finalizeaggregation floor formatdatetime formatreadablesize from_unixtime fromunixtimestamp
    fromunixtimestamp64micro fromunixtimestamp64milli fromunixtimestamp64nano fromunixtimestamp64second
    generateuuidv4 greater greaterorequals greatest grouparray grouparrayarray groupbitand groupbitor
    groupbitxor groupuniqarray groupuniqarrayarray has hasall hasalltoken hasalltokens hasany hasanytoken
    hasanytokens hastoken hastokencaseinsensitive hastokencaseinsensitiveornull hastokenornull hex hour if
    ifnull ignore ilike in indexhint indexof intdiv inthash32 inthash64 isdistinctfrom isfinite isinfinite
    isipaddressinrange isnan isnotdistinctfrom isnotnull isnull jsonextractbool jsonextractfloat
    jsonextractint jsonextractraw jsonextractstring jsonextractuint jsonhas jsonlength l2distance lcase
    least left leftpad length lengthutf8 less lessorequals like ln log log10 log2 lower lowerutf8 lpad ltrim
    map mapcontains mapcontainskey mapcontainskeylike mapcontainsvalue mapcontainsvaluelike mapkeys
    mapvalues match materialize max median mid millisecond min minus minute mod modulo month multiif
    multiply multisearchany negate ngrams not notempty notequals notilike notin notlike now now64 nullif or
    path pi plus position positioncaseinsensitive pow power prewhere protocol quantile quantiles
    quantilestdigest quantiletdigest quarter querystring rand rand32 rand64 range regexp_replace repeat
    replace replaceall replaceone replaceregexpall replaceregexpone reverse reverseutf8 right rightpad round
    rpad rtrim second sign sin siphash64 sparsegrams sparsegramsutf8 splitbychar splitbystring sqrt
    startswith stddevpop stddevsamp substr substring substringutf8 subtractdays subtracthours
    subtractminutes subtractmonths subtractquarters subtractseconds subtractweeks subtractyears sum
    sumwithoverflow tan throwif tobool todate todate32 todate32ornull todate32orzero todateornull
    todateorzero todatetime todatetime64 todatetime64ornull todatetime64orzero todatetimeornull
    todatetimeorzero today todayofmonth todayofweek todayofyear todecimal128 todecimal128ornull
    todecimal128orzero todecimal32 todecimal32ornull todecimal32orzero todecimal64 todecimal64ornull
    todecimal64orzero tofixedstring tofloat32 tofloat32ornull tofloat32orzero tofloat64 tofloat64ornull
    tofloat64orzero tohour toint16 toint16ornull toint16orzero toint32 toint32ornull toint32orzero toint64
    toint64ornull toint64orzero toint8 toint8ornull toint8orzero tointervalday tointervalhour
    tointervalmicrosecond tointervalmillisecond tointervalminute tointervalmonth tointervalquarter
    tointervalsecond tointervalweek tointervalyear toipv4 toipv4ornull toipv4orzero toipv6 toipv6ornull
    toipv6orzero toisoweek toisoyear tokens tolastdayofmonth tolowcardinality tomicrosecond tomillisecond
    tominute tomonday tomonth tonanosecond tonullable toquarter tosecond tostartofday
    tostartoffifteenminutes tostartoffiveminutes tostartofhour tostartofinterval tostartofisoyear
    tostartofmicrosecond tostartofmillisecond tostartofminute tostartofmonth tostartofquarter
    tostartofsecond tostartoftenminutes tostartofweek tostartofyear tostring totimezone totypename touint16
    touint16ornull touint16orzero touint32 touint32ornull touint32orzero touint64 touint64ornull
    touint64orzero touint8 touint8ornull touint8orzero tounixtimestamp tounixtimestamp64micro
    tounixtimestamp64milli tounixtimestamp64nano tounixtimestamp64second touuid touuidornull touuidorzero
    toyear toyyyymm toyyyymmdd toyyyymmddhhmmss trimboth trimleft trimright trunc truncate tuple
    tupleelement ucase uniq uniqcombined uniqcombined64 uniqexact uniqhll12 uniqhll12mergestate upper
    upperutf8 varpop varsamp xor year yesterday";

const COMBINATORS: [&str; 5] = ["Distinct", "If", "Merge", "SimpleState", "State"];

pub(crate) fn is_reserved(name: &str) -> bool {
    let mut inner = COMBINATORS.iter().filter_map(|combinator| name.strip_suffix(combinator));
    RESERVED.split_whitespace().any(|known| known.eq_ignore_ascii_case(name))
        || (Aggregate::find(name).is_some() && inner.any(is_reserved))
}

/// Whether `name` is one of the window functions, which a registered function cannot hide either.
pub(crate) fn is_reserved_window(name: &str) -> bool {
    datafusion::functions_window::all_default_window_functions()
        .iter()
        .any(|known| known.name().eq_ignore_ascii_case(name))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn later_functions_leave_their_names_free() {
        assert!(["sum", "SUM", "sumIfState", "arrayMap"].into_iter().all(is_reserved));
        assert!(!["sumMap", "sumArrayIf", "farmFingerprint64", "joinGet"].into_iter().any(is_reserved));
    }
}
