//! Binds a window: its partitions, its order and its frame.

use datafusion::arrow::datatypes::DataType;
use datafusion::common::ScalarValue;
use datafusion::logical_expr::expr::WindowFunctionParams;
use datafusion::logical_expr::{WindowFrame, WindowFrameBound, WindowFrameUnits};

use super::analyzer::Analyzer;
use crate::error::{Result, bail, error};
use crate::functions::Operand;
use crate::sql::plan::{Stage, sort_keys};
use crate::syntax::Name;
use crate::syntax::suggesting;
use crate::syntax::tree::{Bound, Frame, Node, Units, Window};
use crate::types::Kind;

/// `window` with all that it takes from those that are `named`.
fn completed(window: &Window, named: &[(Name, Window)]) -> Result<Window> {
    let Some(name) = &window.base else { return Ok(window.clone()) };
    let Some(position) = named.iter().position(|(known, _)| known.text == name.text) else {
        let error = error!(Invalid, "there is no window {name}");
        return Err(suggesting(error, &name.text, named.iter().map(|(known, _)| known.text.as_str())));
    };
    let base = completed(&named[position].1, &named[..position])?;
    let (has_order, has_frame) = (!window.order_by.is_empty(), window.frame.is_some());
    if !window.partition_by.is_empty()
        || (has_order && !base.order_by.is_empty())
        || (has_frame && base.frame.is_some())
    {
        bail!(Invalid, "a window can only add to {name} an ORDER BY or a frame that this lacks");
    }
    Ok(Window {
        order_by: if has_order { window.order_by.clone() } else { base.order_by },
        frame: window.frame.clone().or(base.frame),
        ..base
    })
}

/// `key` as a number that an offset can be added to: days for a date, and seconds for a time.
fn measurable(key: &Operand) -> Result<Operand> {
    match &key.of.kind {
        // A bound can lie outside the type of the key.
        Kind::Int(int) if int.bits == 64 => key.to(&Kind::Decimal { precision: 21, scale: 0 }),
        Kind::Int(_) | Kind::Date | Kind::Date32 | Kind::DateTime(_) | Kind::Bool | Kind::Enum(_) => {
            key.to(&Kind::INT64)
        }
        kind if kind.is_number() => Ok(key.clone()),
        _ => bail!(
            Unsupported,
            "RANGE with an offset goes by a number, a Date or a DateTime, and not by {}",
            key.of
        ),
    }
}

fn has_fraction(frame: &WindowFrame) -> bool {
    [&frame.start_bound, &frame.end_bound].into_iter().any(|bound| {
        matches!(bound, WindowFrameBound::Preceding(offset) | WindowFrameBound::Following(offset)
            if offset.try_as_str().flatten().is_some_and(|digits| digits.contains('.')))
    })
}

impl Analyzer<'_> {
    pub async fn window(&mut self, window: &Window, at: usize) -> Result<WindowFunctionParams> {
        let window = completed(window, &self.frames[at].windows)?;
        self.frames[at].follows_order |= window.partition_by.is_empty() && window.order_by.is_empty();
        let mut frame = match &window.frame {
            Some(frame) => self.frame(frame, at).await?,
            None => WindowFrame::new((!window.order_by.is_empty()).then_some(false)),
        };
        let has_offset = window
            .frame
            .iter()
            .flat_map(|frame| frame.end.iter().chain([&frame.start]))
            .any(|bound| bound.offset().is_some());
        let (mut partition_by, mut order_by) = (vec![], vec![]);
        for key in &window.partition_by {
            let key = self.window_key(key, at).await?;
            partition_by.push(self.key(key, at)?);
        }
        for (position, order) in window.order_by.iter().enumerate() {
            let (is_ascending, nulls_first) =
                (order.is_descending != Some(true), order.nulls_first == Some(true));
            let key = self.window_key(&order.key, at).await?;
            if frame.units == WindowFrameUnits::Range && has_offset {
                if has_fraction(&frame)
                    && !key.of.kind.is_float()
                    && !matches!(key.of.kind, Kind::Decimal { .. })
                {
                    bail!(Invalid, "RANGE over {} takes a whole number for its offset", key.of);
                }
                let key = measurable(&key).map_err(|error| order.key.span.mark(error))?;
                order_by.extend(sort_keys(&key, is_ascending, nulls_first)?.into_iter().take(1));
                continue;
            }
            // DataFusion has no `RANGE` of some types, such as UUID. Without offsets, `GROUPS` means the same.
            let of = key.of.data_type();
            let lacks_ranges = of.is_binary()
                || matches!(of, DataType::Struct(_) | DataType::Map(..) | DataType::Duration(_));
            if position == 0 && lacks_ranges && frame.units == WindowFrameUnits::Range {
                frame.units = WindowFrameUnits::Groups;
            }
            order_by.extend(sort_keys(&key, is_ascending, nulls_first)?);
        }
        frame.regularize_order_bys(&mut order_by)?;
        Ok(WindowFunctionParams {
            args: vec![],
            partition_by,
            order_by,
            window_frame: frame,
            filter: None,
            null_treatment: None,
            distinct: false,
        })
    }

    async fn window_key(&mut self, node: &Node, at: usize) -> Result<Operand> {
        let key = self.value(node, at).await?;
        self.check_stage(&key.expr, at, Stage::Groups, "a window")
            .map(|()| key)
            .map_err(|error| node.span.mark(error))
    }

    async fn frame(&mut self, frame: &Frame, at: usize) -> Result<WindowFrame> {
        let end = frame.end.as_ref().unwrap_or(&Bound::CurrentRow);
        if frame.start == Bound::Following(None) || *end == Bound::Preceding(None) {
            bail!(Invalid, "a frame cannot start at UNBOUNDED FOLLOWING, or end at UNBOUNDED PRECEDING");
        }
        let units = match frame.units {
            Units::Rows => WindowFrameUnits::Rows,
            Units::Range => WindowFrameUnits::Range,
            Units::Groups => WindowFrameUnits::Groups,
        };
        let start = self.bound(&frame.start, frame.units, at).await?;
        Ok(WindowFrame::new_bounds(units, start, self.bound(end, frame.units, at).await?))
    }

    async fn bound(&mut self, bound: &Bound, units: Units, at: usize) -> Result<WindowFrameBound> {
        const WHAT: &str = "the offset of a frame";
        let misuse =
            |node: &Node| node.span.mark(error!(Invalid, "{WHAT} takes a number that is not negative"));
        let offset = match bound.offset() {
            None => ScalarValue::UInt64(None),
            // DataFusion reads this text in the type of the key.
            Some(node) if units == Units::Range => {
                let value = self.constant(node, at, WHAT).await?;
                let text = value.of.kind.is_number().then(|| value.to(&Kind::String)).transpose()?;
                let text = text
                    .as_ref()
                    .and_then(Operand::text)
                    .filter(|text| text.starts_with(|c: char| c.is_ascii_digit()));
                ScalarValue::Utf8(Some(text.ok_or_else(|| misuse(node))?.into()))
            }
            Some(node) => {
                ScalarValue::UInt64(Some(self.count(node, at, WHAT).await?.ok_or_else(|| misuse(node))?))
            }
        };
        Ok(match bound {
            Bound::Preceding(_) => WindowFrameBound::Preceding(offset),
            Bound::CurrentRow => WindowFrameBound::CurrentRow,
            Bound::Following(_) => WindowFrameBound::Following(offset),
        })
    }
}
