//! An operation of the API, from which come both its route and its part of the OpenAPI document.

use std::sync::Arc;

use axum::{
    handler::Handler,
    http::{Method, StatusCode},
    routing::{MethodFilter, MethodRouter, on},
};
use keyroll_proto::{
    owner_api::Role,
    problem::{self, Problem},
};
use schemars::{
    JsonSchema, Schema, SchemaGenerator, generate::SchemaSettings, transform::RecursiveTransform,
};
use serde_json::{Value, json};

use super::Api;

const JSON: &str = "application/json";
const INTRODUCTION: &str = "Stores objects on an untrusted host, and rotates their key. \
    Each role can do all that the ones before it can: `read`, `write`, `admin`. \
    Every error is an RFC 9457 problem with a stable `code`, and every response has an \
    `X-Request-Id`. Times are RFC 3339, in UTC. Lengths of names count bytes of UTF-8.";

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Access {
    Anyone,
    ApiToken(Role),
    /// Only the Unix socket in the owner's directory.
    Local,
}

/// The document's schemas. What is sent has every field; what is received may leave some out.
pub struct Schemas {
    sent: SchemaGenerator,
    received: SchemaGenerator,
}

impl Default for Schemas {
    fn default() -> Self {
        let mut settings = SchemaSettings::draft2020_12();
        settings.definitions_path = "/components/schemas".into();
        let settings = settings.with_transform(RecursiveTransform(bound_integer));
        Self {
            sent: settings.clone().for_serialize().into_generator(),
            received: settings.for_deserialize().into_generator(),
        }
    }
}

fn bound_integer(schema: &mut Schema) {
    if schema
        .get("format")
        .is_some_and(|format| format == "uint64")
        && schema.get("maximum").is_none()
    {
        schema.insert("maximum".into(), u64::MAX.into());
    }
}

impl Schemas {
    pub fn sent<T: JsonSchema>(&mut self) -> Value {
        self.sent.subschema_for::<T>().into()
    }

    pub fn received<T: JsonSchema>(&mut self) -> Value {
        self.received.subschema_for::<T>().into()
    }
}

pub struct Operation {
    pub id: &'static str,
    pub method: Method,
    /// As axum writes it.
    pub path: String,
    pub access: Access,
    pub route: MethodRouter<Arc<Api>>,
    description: Value,
}

/// The schema of a body that is made of frames with this head.
pub fn frames(head: Value) -> Value {
    json!({ "type": "string", "format": "binary", "x-frame-head-schema": head })
}

impl Operation {
    pub fn new<T: 'static>(
        id: &'static str,
        method: Method,
        path: impl Into<String>,
        access: Access,
        handler: impl Handler<T, Arc<Api>>,
    ) -> Self {
        let filter = MethodFilter::try_from(method.clone()).expect("the methods are standard");
        let security = match access {
            Access::Anyone => json!([]),
            Access::ApiToken(role) => json!([{ "token": [role] }]),
            Access::Local => json!([{ "token": ["local"] }]),
        };
        let description = json!({ "operationId": id, "security": security, "parameters": [] });
        let operation = Self {
            id,
            method,
            path: path.into(),
            access,
            route: on(filter, handler),
            description,
        };
        let operation = operation.problems(&[400, 500, 503]);
        match access {
            Access::Anyone => operation,
            _ => operation.problems(&[401, 403, 429]),
        }
    }

    pub fn summary(mut self, text: &str) -> Self {
        self.description["summary"] = text.into();
        if self.access == Access::Local {
            let text = "Only on the Unix socket in the owner's directory. Any token gets a 403.";
            self.description["description"] = text.into();
        }
        self
    }

    /// `place` is `path`, `query` or `header`.
    pub fn parameter(self, place: &str, name: &str, schema: Value, text: &str) -> Self {
        self.add_parameter(place, name, place == "path", schema, text)
    }

    pub fn required(self, place: &str, name: &str, schema: Value, text: &str) -> Self {
        self.add_parameter(place, name, true, schema, text)
    }

    fn add_parameter(
        mut self,
        place: &str,
        name: &str,
        required: bool,
        schema: Value,
        text: &str,
    ) -> Self {
        if let Some(parameters) = self.description["parameters"].as_array_mut() {
            parameters.push(json!({
                "in": place, "name": name, "required": required, "schema": schema,
                "description": text,
            }));
        }
        self
    }

    pub fn body(mut self, media_type: &str, schema: Value, required: bool) -> Self {
        self.description["requestBody"] =
            json!({ "required": required, "content": { media_type: { "schema": schema } } });
        self.problems(&[408, 413])
    }

    pub fn json_body(self, schema: Value, required: bool) -> Self {
        self.body(JSON, schema, required)
    }

    pub fn empty(mut self, status: u16, text: &str) -> Self {
        *self.response(status) = json!({ "description": text });
        self
    }

    pub fn content(mut self, status: u16, text: &str, media_type: &str, schema: Value) -> Self {
        *self.response(status) =
            json!({ "description": text, "content": { media_type: { "schema": schema } } });
        self
    }

    pub fn json(self, status: u16, text: &str, schema: Value) -> Self {
        self.content(status, text, JSON, schema)
    }

    /// Headers that the responses with these statuses always have.
    pub fn headers(mut self, statuses: &[u16], names: &[&str]) -> Self {
        for &status in statuses {
            for name in names {
                self.response(status)["headers"][name] =
                    json!({ "required": true, "schema": { "type": "string" } });
            }
        }
        self
    }

    pub fn problems(self, statuses: &[u16]) -> Self {
        statuses.iter().fold(self, |operation, &status| {
            let reason = StatusCode::from_u16(status).ok();
            let reason = reason.and_then(|status| status.canonical_reason());
            let schema = json!({ "$ref": "#/components/schemas/Problem" });
            operation.content(status, reason.unwrap_or(""), problem::CONTENT_TYPE, schema)
        })
    }

    fn response(&mut self, status: u16) -> &mut Value {
        &mut self.description["responses"][status.to_string()]
    }

    /// The `HEAD` that each `GET` brings with it.
    fn head(&self) -> Value {
        let mut head = self.description.clone();
        head["operationId"] = format!("{}_headers", self.id).into();
        head["summary"] = "The headers of the same `GET`".into();
        let responses = head["responses"].as_object_mut().into_iter().flatten();
        for response in responses.filter_map(|(_, response)| response.as_object_mut()) {
            response.remove("content");
        }
        head
    }
}

pub fn document(operations: &[Operation], mut schemas: Schemas) -> Value {
    let mut paths = json!({});
    for operation in operations {
        let path = &mut paths[operation.path.replace("{*", "{")];
        path[operation.method.as_str().to_lowercase()] = operation.description.clone();
        if operation.method == Method::GET {
            path["head"] = operation.head();
        }
    }
    schemas.sent::<Problem>();
    let mut definitions = schemas.sent.take_definitions(true);
    definitions.extend(schemas.received.take_definitions(true));
    json!({
        "openapi": "3.1.0",
        "info": {
            "title": "keyroll owner API",
            "version": env!("CARGO_PKG_VERSION"),
            "description": INTRODUCTION,
        },
        "paths": paths,
        "components": {
            "schemas": definitions,
            "securitySchemes": { "token": {
                "type": "http",
                "scheme": "bearer",
                "description": "From `keyroll token create`.",
            } },
        },
    })
}
