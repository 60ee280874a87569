//! Parsing, and the rewrites of the syntax tree that need no types: infix relations become calls, and
//! those that are defined by a formula are expanded.

use datafusion::sql::sqlparser::ast::{
    AccessExpr, BinaryOperator, Expr, Function, FunctionArg, FunctionArgExpr, FunctionArgumentList,
    FunctionArguments, Ident, ObjectName, Query, Select, SelectItem, SetExpr, TableFactor,
    TrimWhereField, VisitMut,
};
use datafusion::sql::sqlparser::parser::{Parser, ParserError};
use datafusion::sql::sqlparser::tokenizer::{Span, Token, TokenWithSpan};
use geofed_shared::types::Type;
use geofed_shared::{Error, Result, SqlState};

use super::dialect::Postgres;
use super::script::tokenize;
use super::walk::{self, Visitor, each_expr, walk};
use super::{diagnose, tokens};

/// How many nodes the formulas of one text may expand to. Formulas that use each other twice
/// double at each step.
const EXPANSION_LIMIT: usize = 20_000;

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
            const REFUSED: &str = "ALTER ANALYZE CLUSTER COMMENT COPY CREATE DELETE DROP GRANT IMPORT INSERT MERGE \
                REFRESH REINDEX REVOKE TRUNCATE UPDATE VACUUM";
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

    /// The parser takes a faulty subquery in `FROM` for a faulty join. So that is parsed alone.
    fn cause(&self, error: ParserError, mut tokens: Vec<TokenWithSpan>) -> ParserError {
        let Some(place) = diagnose::place_of(&error)
            .filter(|(cause, _)| cause.contains("joined table"))
            .map(|(_, place)| place)
        else {
            return error;
        };
        let Some(start) = (0..tokens.len()).rfind(|at| {
            tokens[*at].token == Token::LParen
                && tokens[*at].span.start < place
                && tokens::starts_query(&tokens[*at..])
        }) else {
            return error;
        };
        let mut parser = Parser::new(&Postgres)
            .with_recursion_limit(self.depth)
            .with_tokens_with_locations(tokens.split_off(start + 1));
        match parser
            .parse_query()
            .and_then(|_| parser.expect_token(&Token::RParen))
        {
            Err(own) => self.cause(own, parser.into_tokens()),
            Ok(_) => error,
        }
    }

    fn parse<T: VisitMut>(
        &self,
        sql: &str,
        tokens: Vec<TokenWithSpan>,
        rule: impl Fn(&mut Parser<'_>) -> Result<T, ParserError>,
    ) -> Result<T> {
        let mut tokens = tokens::expand_table_queries(tokens);
        // Marking takes time by the depth, and what it marks adds to the depth.
        tokens::check_depth(&tokens, self.depth)?;
        tokens::mark_operators(&mut tokens, |name| self.relations.is_relation(name));
        tokens::check_depth(&tokens, self.depth)?;
        let mut parser = Parser::new(&Postgres)
            .with_recursion_limit(self.depth)
            .with_tokens_with_locations(tokens);
        let parsed = rule(&mut parser).and_then(|tree| match parser.peek_token() {
            end if end.token == Token::EOF => Ok(tree),
            extra => parser.expected("the end of the statement", extra),
        });
        let mut tree = parsed.map_err(|error| {
            diagnose::syntax_error(sql, &self.cause(error, parser.into_tokens()))
        })?;
        let mut lowering = Lowering {
            relations: self.relations,
            expanded: 0,
        };
        walk(&mut tree, &mut lowering)?;
        Ok(tree)
    }
}

pub(crate) fn read_only(what: &str) -> Error {
    Error::denied(format!("{what} is refused: geofed only reads"))
        .with(SqlState::READ_ONLY_SQL_TRANSACTION)
}

/// The definition of one of the library's aggregates. Nothing in it has a place in the query.
pub(crate) fn definition(text: &str) -> Result<Expr> {
    let mut tokens = tokenize(text)?;
    tokens
        .iter_mut()
        .for_each(|token| token.span = Span::empty());
    Parser::new(&Postgres)
        .with_tokens_with_locations(tokens)
        .parse_expr()
        .map_err(Error::internal)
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
        Ok(())
    }

    fn enter_table(&mut self, table: &mut TableFactor) -> Result<()> {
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
        if let Expr::BinaryOp {
            left,
            op: BinaryOperator::Custom(name),
            right,
        } = expr
            && name.starts_with(char::is_alphabetic)
        {
            *expr = call(name, [(**left).clone(), (**right).clone()]);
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

pub(crate) fn last_part(name: &ObjectName) -> Option<String> {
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

/// The name that PostgreSQL gives an output column.
pub(crate) fn default_name(expr: &Expr) -> String {
    suggested_name(expr).map_or_else(|| "?column?".into(), |(name, _)| name)
}

/// Also says whether the name is the expression's own, so that a cast around it does not replace it.
fn suggested_name(expr: &Expr) -> Option<(String, bool)> {
    let of_type = |data_type: &dyn ToString| {
        Some((
            data_type
                .to_string()
                .parse::<Type>()
                .ok()?
                .short_name()
                .trim_matches('"')
                .to_owned(),
            false,
        ))
    };
    let own = |inner: &Expr| suggested_name(inner).filter(|(_, is_own)| *is_own);
    let name = match expr {
        Expr::Identifier(name) => return Some((normalized(name), true)),
        Expr::CompoundIdentifier(parts) => return Some((normalized(parts.last()?), true)),
        Expr::Function(function) => return Some((last_part(&function.name)?, true)),
        Expr::CompoundFieldAccess { root, access_chain } => {
            let fields = access_chain.iter().filter_map(|step| {
                if let AccessExpr::Dot(field) = step {
                    Some(field)
                } else {
                    None
                }
            });
            return suggested_name(fields.into_iter().next_back().unwrap_or(root));
        }
        Expr::Nested(inner) | Expr::Collate { expr: inner, .. } => return suggested_name(inner),
        Expr::Cast {
            expr, data_type, ..
        } => return own(expr).or_else(|| of_type(data_type)),
        Expr::TypedString(literal) => return of_type(&literal.data_type),
        Expr::Interval(_) => return of_type(&"interval"),
        Expr::Case { else_result, .. } => {
            return else_result
                .as_deref()
                .and_then(own)
                .or(Some(("case".into(), false)));
        }
        Expr::Subquery(query) => {
            return match &query.body.as_select()?.projection[..] {
                [SelectItem::UnnamedExpr(expr)] => Some((default_name(expr), true)),
                [SelectItem::ExprWithAlias { alias, .. }] => Some((normalized(alias), true)),
                _ => None,
            };
        }
        Expr::Exists { negated: false, .. } => "exists",
        Expr::Array(_) => "array",
        Expr::Tuple(_) => "row",
        Expr::AtTimeZone { .. } => "timezone",
        Expr::Extract { .. } => "extract",
        Expr::Ceil { .. } => "ceil",
        Expr::Floor { .. } => "floor",
        Expr::Position { .. } => "position",
        Expr::Overlay { .. } => "overlay",
        Expr::Substring { shorthand, .. } => {
            if *shorthand {
                "substr"
            } else {
                "substring"
            }
        }
        Expr::Trim { trim_where, .. } => trim_function(trim_where.as_ref()),
        _ => return None,
    };
    Some((name.into(), true))
}

pub(crate) fn trim_function(side: Option<&TrimWhereField>) -> &'static str {
    match side {
        Some(TrimWhereField::Leading) => "ltrim",
        Some(TrimWhereField::Trailing) => "rtrim",
        _ => "btrim",
    }
}

/// An identifier as PostgreSQL reads it.
pub(crate) fn normalized(name: &Ident) -> String {
    match name.quote_style {
        Some(_) => name.value.clone(),
        None => name.value.to_ascii_lowercase(),
    }
}
