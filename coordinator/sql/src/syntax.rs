//! Parsing, and the rewrites of the syntax tree that need no types: spatial operators and casts
//! become function calls, relations defined by a formula are expanded, and output columns get
//! PostgreSQL's names.

use std::collections::HashSet;

use datafusion::sql::sqlparser::ast::{
    BinaryOperator, DataType, Expr, Function, FunctionArg, FunctionArgExpr, FunctionArgumentList,
    FunctionArguments, Ident, ObjectName, Query, Select, SelectItem, SetExpr, TableFactor, Value,
    VisitMut,
};
use datafusion::sql::sqlparser::dialect::PostgreSqlDialect;
use datafusion::sql::sqlparser::parser::{Parser, ParserError};
use datafusion::sql::sqlparser::tokenizer::{Token, TokenWithSpan};
use geofed_shared::{Error, Result};

use super::walk::{self, Visitor, each_expr, walk};
use super::{coercion, diagnose, tokens};

/// How many nodes the formulas of one text may expand to. Formulas that use each other twice
/// double at each step.
const EXPANSION_LIMIT: usize = 20_000;

/// Parts a column's name from the number that keeps it unique inside DataFusion.
const REPEAT_MARK: char = '\u{1f}';

/// What the parser must know of the relations in force.
pub(crate) trait Relations {
    fn is_relation(&self, name: &str) -> bool;
    /// The condition over `a` and `b` that a relation stands for, if no set of matrices does.
    fn formula(&self, name: &str) -> Option<&Expr>;
}

pub(crate) struct Syntax<'a> {
    pub(crate) relations: &'a dyn Relations,
    pub(crate) depth: usize,
}

impl Syntax<'_> {
    pub(crate) fn query(&self, sql: &str, tokens: Vec<TokenWithSpan>) -> Result<Query> {
        if let Some(Token::Word(word)) = tokens.first().map(|token| &token.token) {
            let verb = word.value.to_uppercase();
            const REFUSED: &str =
                "ALTER COPY CREATE DELETE DROP GRANT INSERT MERGE TRUNCATE UPDATE";
            if REFUSED.split(' ').any(|refused| refused == verb) {
                return Err(read_only(&verb));
            }
        }
        self.parse(sql, tokens, |parser| {
            parser.parse_query().map(|query| *query)
        })
    }

    pub(crate) fn expression(&self, sql: &str, tokens: Vec<TokenWithSpan>) -> Result<Expr> {
        self.parse(sql, tokens, |parser| parser.parse_expr())
    }

    fn parse<T: VisitMut>(
        &self,
        sql: &str,
        mut tokens: Vec<TokenWithSpan>,
        rule: impl Fn(&mut Parser<'_>) -> Result<T, ParserError>,
    ) -> Result<T> {
        // Marking takes time by the depth, and what it marks adds to the depth.
        tokens::check_depth(&tokens, self.depth)?;
        tokens::mark_operators(&mut tokens, |name| self.relations.is_relation(name));
        tokens::check_depth(&tokens, self.depth)?;
        let mut parser = Parser::new(&PostgreSqlDialect {})
            .with_recursion_limit(self.depth)
            .with_tokens_with_locations(tokens);
        let parsed = rule(&mut parser).and_then(|tree| match parser.peek_token() {
            end if end.token == Token::EOF => Ok(tree),
            extra => parser.expected("the end of the statement", extra),
        });
        let mut tree = parsed.map_err(|error| diagnose::syntax_error(sql, &error))?;
        let mut lowering = Lowering {
            relations: self.relations,
            expanded: 0,
        };
        walk(&mut tree, &mut lowering)?;
        Ok(tree)
    }
}

fn read_only(what: &str) -> Error {
    Error::denied(format!("{what} is refused: geofed only reads"))
}

struct Lowering<'a> {
    relations: &'a dyn Relations,
    expanded: usize,
}

impl Visitor for Lowering<'_> {
    fn enter_query(&mut self, query: &mut Query) -> Result<()> {
        use SetExpr::{Delete, Insert, Merge, Update};
        match *query.body {
            Insert(_) | Update(_) | Delete(_) | Merge(_) => Err(read_only("a write")),
            _ => Ok(()),
        }
    }

    fn enter_select(&mut self, select: &mut Select) -> Result<()> {
        if select.into.is_some() {
            return Err(read_only("SELECT INTO"));
        }
        name_columns(&mut select.projection);
        Ok(())
    }

    fn enter_table(&mut self, table: &mut TableFactor) -> Result<()> {
        // DataFusion would pass over the clause, and read every row.
        match table {
            TableFactor::Table {
                sample: Some(_), ..
            }
            | TableFactor::Derived {
                sample: Some(_), ..
            } => Err(Error::unsupported(
                "there is no TABLESAMPLE; use a condition such as random() < 0.01",
            )),
            _ => Ok(()),
        }
    }

    fn leave_expr(&mut self, expr: &mut Expr) -> Result<()> {
        if let Some(lowered) = as_call(expr).or_else(|| coercion::with_digits_kept(expr)) {
            *expr = lowered;
        }
        let Some((name, arguments)) = called(expr) else {
            return Ok(());
        };
        let Some(formula) = self.relations.formula(&name) else {
            return Ok(());
        };
        let [a, b] = arguments[..] else {
            return Err(Error::invalid(format!("relation {name} takes two shapes")));
        };
        *expr = substitute(formula, a, b);
        self.expanded += walk::size(expr);
        if self.expanded > EXPANSION_LIMIT {
            return Err(Error::limit(format!("relation {name} expands too far")));
        }
        Ok(())
    }
}

/// The call that an operator or a cast stands for.
fn as_call(expr: &Expr) -> Option<Expr> {
    match expr {
        Expr::BinaryOp { left, op, right } => {
            let name = match op {
                BinaryOperator::PGOverlap => "&&",
                BinaryOperator::Custom(name) if name == "<->" => "knn_distance",
                BinaryOperator::Custom(name) if name.starts_with(char::is_alphabetic) => name,
                _ => return None,
            };
            Some(call(name, [(**left).clone(), (**right).clone()]))
        }
        Expr::Cast {
            expr, data_type, ..
        } => cast((**expr).clone(), data_type),
        Expr::TypedString(text) => cast(Expr::Value(text.value.clone()), &text.data_type),
        _ => None,
    }
}

fn cast(value: Expr, to: &DataType) -> Option<Expr> {
    if let (DataType::Bytea, Expr::Value(text)) = (to, &value) {
        let digits = text.clone().into_string()?.strip_prefix("\\x")?.to_owned();
        return Some(call(
            "decode",
            [digits, "hex".into()].map(|text| Expr::value(Value::SingleQuotedString(text))),
        ));
    }
    let DataType::Custom(name, _) = to else {
        return None;
    };
    let name = last_part(name).filter(|name| name == "geometry" || name == "geography")?;
    Some(call(&name, [value]))
}

pub(crate) fn call<const N: usize>(name: &str, arguments: [Expr; N]) -> Expr {
    let unnamed = |argument| FunctionArg::Unnamed(FunctionArgExpr::Expr(argument));
    Expr::Function(Function {
        name: ObjectName::from(vec![Ident::new(name)]),
        uses_odbc_syntax: false,
        parameters: FunctionArguments::None,
        args: FunctionArguments::List(FunctionArgumentList {
            duplicate_treatment: None,
            args: arguments.into_iter().map(unnamed).collect(),
            clauses: Vec::new(),
        }),
        filter: None,
        null_treatment: None,
        over: None,
        within_group: Vec::new(),
    })
}

/// The name and plain arguments of a function call.
pub(crate) fn called(expr: &Expr) -> Option<(String, Vec<&Expr>)> {
    let Expr::Function(Function {
        name,
        args: FunctionArguments::List(list),
        ..
    }) = expr
    else {
        return None;
    };
    let arguments = list.args.iter().map(|argument| match argument {
        FunctionArg::Unnamed(FunctionArgExpr::Expr(argument)) => Some(argument),
        _ => None,
    });
    Some((last_part(name)?, arguments.collect::<Option<_>>()?))
}

fn last_part(name: &ObjectName) -> Option<String> {
    Some(name.0.last()?.as_ident()?.value.to_lowercase())
}

pub(crate) fn substitute(formula: &Expr, a: &Expr, b: &Expr) -> Expr {
    let mut formula = formula.clone();
    each_expr(&mut formula, |expr| match expr {
        Expr::Identifier(name) if name.value.eq_ignore_ascii_case("a") => *expr = a.clone(),
        Expr::Identifier(name) if name.value.eq_ignore_ascii_case("b") => *expr = b.clone(),
        _ => {}
    });
    Expr::Nested(Box::new(formula))
}

/// Names each computed column as PostgreSQL does. PostgreSQL lets names repeat and DataFusion does
/// not, so a repeat carries a mark that [`shown_name`] removes.
fn name_columns(items: &mut [SelectItem]) {
    let is_star = |item: &_| {
        matches!(
            item,
            SelectItem::Wildcard(_) | SelectItem::QualifiedWildcard(..)
        )
    };
    let has_star = items.iter().any(is_star);
    let is_column = |expr: &Expr| matches!(expr, Expr::Identifier(_) | Expr::CompoundIdentifier(_));
    let mut taken = HashSet::new();
    for item in items.iter() {
        match item {
            SelectItem::UnnamedExpr(expr) if is_column(expr) => taken.insert(default_name(expr)),
            SelectItem::ExprWithAlias { alias, .. } => taken.insert(normalized(alias)),
            _ => false,
        };
    }
    let mut columns = HashSet::new();
    for (position, item) in items.iter_mut().enumerate() {
        let SelectItem::UnnamedExpr(expr) = item else {
            continue;
        };
        let mut name = default_name(expr);
        let shadowed = has_star && !matches!(expr, Expr::Function(_));
        if is_column(expr) && !shadowed && columns.insert(expr.to_string().to_lowercase()) {
            continue;
        }
        if shadowed || !taken.insert(name.clone()) {
            name = format!("{name}{REPEAT_MARK}{position}");
        }
        *item = SelectItem::ExprWithAlias {
            expr: expr.clone(),
            alias: Ident::with_quote('"', name),
        };
    }
}

fn default_name(expr: &Expr) -> String {
    let name = match expr {
        Expr::Identifier(name) => Some(normalized(name)),
        Expr::CompoundIdentifier(parts) => parts.last().map(normalized),
        Expr::Function(function) => last_part(&function.name),
        Expr::Cast { expr, .. } | Expr::Nested(expr) => Some(default_name(expr)),
        Expr::Case { .. } => Some("case".into()),
        Expr::Exists { negated: false, .. } => Some("exists".into()),
        Expr::Subquery(query) => {
            match query.body.as_select().map(|select| &select.projection[..]) {
                Some([SelectItem::UnnamedExpr(expr)]) => Some(default_name(expr)),
                Some([SelectItem::ExprWithAlias { alias, .. }]) => Some(normalized(alias)),
                _ => None,
            }
        }
        _ => None,
    };
    name.unwrap_or_else(|| "?column?".into())
}

/// An identifier as DataFusion reads it.
pub(crate) fn normalized(name: &Ident) -> String {
    match name.quote_style {
        Some(_) => name.value.clone(),
        None => name.value.to_ascii_lowercase(),
    }
}

/// The name that a client sees for an output column.
pub fn shown_name(name: &str) -> &str {
    name.split(REPEAT_MARK).next().unwrap_or(name)
}
